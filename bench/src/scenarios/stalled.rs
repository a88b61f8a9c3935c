//! Stalled connections and slow downloads should neither exhaust memory nor keep a normal client out.

use std::time::Duration;

use anyhow::{Result, ensure};
use http::Method;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::client::{Load, Object, Request};
use crate::report::{figure, head, row};
use crate::rig::{Anabranch, Rig};

const STALLED: usize = 1_000;
const SLOW_DOWNLOADS: usize = 200;
const MEMORY_CAP: u64 = 512_000_000;
/// What a stalled upload sends of the 64 MiB that it announced.
const STALLED_AFTER: u64 = 512 << 10;

pub async fn run() -> Result<()> {
    let most_files = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most_files, maximum: most_files })?;
    let rig = Anabranch { links: vec![None; 3], ..Anabranch::default() }.start().await?.rig;
    let large = Object::new("large", 64 << 20);
    rig.endpoint.connection().put(&large).await?;
    let columns = [
        "Others",
        "PUT, MB/s",
        "GET, MB/s",
        "Slowest, ms",
        "Failures",
        "Gateway's peak, MB",
        "In its sockets, MB",
    ];
    head("One client that writes and reads objects of 1 MiB", &columns);
    normal_client(&rig, "none").await?;

    let (mut stalled, mut downloads) = (Vec::new(), JoinSet::new());
    for _ in 0..SLOW_DOWNLOADS {
        let mut stream = connect(&rig).await?;
        stream.write_all(rig.endpoint.head_text(Method::GET, &large.key, 0)?.as_bytes()).await?;
        downloads.spawn(async move {
            while stream.read_exact(&mut [0; 8 << 10]).await.is_ok() {
                sleep(Duration::from_millis(100)).await;
            }
        });
    }
    // A third send nothing, a third half a head, and a third the start of an upload.
    for index in 0..STALLED {
        let mut stream = connect(&rig).await?;
        let mut bytes =
            rig.endpoint.head_text(Method::PUT, &format!("stalled/{index}"), large.size)?.into_bytes();
        match index % 3 {
            0 => bytes.clear(),
            1 => bytes.truncate(bytes.len() / 2),
            _ => large.content(0..STALLED_AFTER).for_each(|chunk| bytes.extend(chunk)),
        }
        // A gateway that takes no more of it has stalled the upload itself.
        timeout(Duration::from_millis(20), stream.write_all(&bytes)).await.unwrap_or(Ok(()))?;
        stalled.push(stream);
    }
    sleep(Duration::from_secs(2)).await;
    normal_client(&rig, "1,000 stalled, 200 slow").await?;
    ensure!(downloads.try_join_next().is_none(), "a slow download was cut off");
    Ok(())
}

async fn normal_client(rig: &Rig, others: &str) -> Result<()> {
    let (duration, objects) = (Duration::from_secs(2), Object::set("normal", 16, 1 << 20));
    let written = objects.clone();
    let puts =
        Load::start(&rig.endpoint, 1, duration, move |index| Some(Request::Put(written[index % 16].clone())));
    let puts = puts.finish().await;
    let gets = Load::reading(&rig.endpoint, 1, duration, &objects).finish().await;
    let (peak, sockets) = (rig.gateway.peak_memory()?, queued_in_sockets(rig.endpoint.port())?);
    let rates =
        [puts.megabytes_a_second(), gets.megabytes_a_second(), puts.slowest_ms().max(gets.slowest_ms())];
    let memory = [peak, sockets].map(|bytes| figure(bytes as f64 / 1e6));
    row(&[
        &[others.to_owned()][..],
        &rates.map(figure),
        &[(puts.failures() + gets.failures()).to_string()],
        &memory,
    ]
    .concat());
    ensure!(peak + sockets < MEMORY_CAP, "the gateway passed the cap of 512 MB");
    Ok(())
}

/// Its buffer is small, or the kernel would take in megabytes on a slow reader's behalf.
async fn connect(rig: &Rig) -> Result<TcpStream> {
    let socket = TcpSocket::new_v4()?;
    socket.set_recv_buffer_size(64 << 10)?;
    Ok(socket.connect(([127, 0, 0, 1], rig.endpoint.port()).into()).await?)
}

/// The bytes that the kernel holds for the sockets on a local port. A container's limit counts them too.
fn queued_in_sockets(port: u16) -> Result<u64> {
    let (local, mut queued) = (format!(":{port:04X}"), 0);
    for line in std::fs::read_to_string("/proc/net/tcp")?.lines() {
        if let [_, address, _, _, queues, ..] = line.split_whitespace().collect::<Vec<_>>()[..]
            && address.ends_with(&local)
        {
            queued +=
                queues.split(':').map(|queue| u64::from_str_radix(queue, 16)).sum::<Result<u64, _>>()?;
        }
    }
    Ok(queued)
}

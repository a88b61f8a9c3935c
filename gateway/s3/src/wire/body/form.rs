//! Reads a `multipart/form-data` body: its fields whole, and its file as a stream.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::task::Poll;

use bytes::Bytes;
use futures::channel::mpsc;
use futures::{Stream, StreamExt};
use multer::{Field, Multipart};

use super::payload::Payload;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::limits::FORM_BYTES;

/// The fields before the file, by lower-case name.
pub type Fields = BTreeMap<String, String>;

pub struct File<'a> {
    feeder: Feeder<'a>,
    field: Field<'static>,
}

/// As on AWS, whatever follows the file does not count.
pub async fn read(payload: &mut Payload, boundary: String) -> Result<(Fields, File<'_>)> {
    let (sender, receiver) = mpsc::channel(1);
    let mut form = Multipart::new(receiver.map(Ok::<_, Infallible>), boundary);
    let mut feeder = Feeder { payload, sender, allowance: FORM_BYTES as u64 };
    let (mut fields, mut size) = (Fields::new(), 0);
    while let Some(field) = feeder.drive(form.next_field()).await? {
        let name = field.name().unwrap_or("").to_ascii_lowercase();
        if name == "file" {
            return Ok((fields, File { feeder: Feeder { allowance: u64::MAX, ..feeder }, field }));
        }
        let value = String::from_utf8(feeder.drive(field.bytes()).await?.into());
        let value = value.map_err(|_| refusal!(InvalidArgument, "The field {name} is not UTF-8."))?;
        size += name.len() + value.len();
        if size > FORM_BYTES {
            return Err(too_long());
        } else if fields.contains_key(&name) {
            return Err(refusal!(InvalidArgument, "The field {name} is given twice."));
        }
        fields.insert(name, value);
    }
    Err(refusal!(InvalidArgument, "The form needs a field named file."))
}

impl File<'_> {
    /// Without the directories that some browsers send.
    pub fn name(&self) -> &str {
        self.field.file_name().and_then(|path| path.rsplit(['/', '\\']).next()).unwrap_or("")
    }

    pub fn pieces(self) -> impl Stream<Item = Result<Bytes>> + Send {
        futures::stream::try_unfold(self, |mut file| async {
            Ok(file.feeder.drive(file.field.chunk()).await?.map(|piece| (piece, file)))
        })
    }
}

/// Left to itself, `multer` buffers all that its source has ready, and a preamble of any length. This gives
/// it one piece at a time, and only when it cannot go on without.
struct Feeder<'a> {
    payload: &'a mut Payload,
    sender: mpsc::Sender<Bytes>,
    allowance: u64,
}

impl Feeder<'_> {
    async fn drive<T>(&mut self, step: impl Future<Output = multer::Result<T>>) -> Result<T> {
        let malformed = || refusal!(MalformedPOSTRequest, "The body is not well-formed multipart/form-data.");
        let mut step = std::pin::pin!(step);
        loop {
            if let Poll::Ready(outcome) = futures::poll!(step.as_mut()) {
                return outcome.map_err(|_| malformed());
            } else if self.allowance == 0 {
                return Err(too_long());
            }
            let piece = self.payload.next().await?.ok_or_else(malformed)?;
            self.allowance = self.allowance.saturating_sub(piece.len() as u64);
            self.sender.try_send(piece).map_err(Error::internal)?;
        }
    }
}

fn too_long() -> Error {
    refusal!(MaxPostPreDataLengthExceededError, "The fields before the file exceed {FORM_BYTES} bytes.")
}

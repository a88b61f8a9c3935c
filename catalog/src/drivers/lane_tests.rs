use super::*;

struct Willing;

struct Asked(oneshot::Sender<Result<()>>);

impl Connection for Willing {
    fn run(&mut self, batch: &mut Batch) -> Turn {
        Turn::Done(vec![Ok(()); batch.operations.len()])
    }
}

impl Operation for Asked {
    fn attempt(&mut self, _: &mut dyn Sql, _: &mut Sums) -> Result<()> {
        Ok(())
    }

    fn grows(&self) -> bool {
        false
    }

    fn finish(self: Box<Self>, outcome: Result<()>) {
        self.0.send(outcome).unwrap();
    }
}

#[tokio::test]
async fn what_waited_out_a_stall_is_refused_and_what_follows_is_run() {
    let lane = Lane::new(vec![Box::new(Willing)], 1, Duration::ZERO);
    let ((old, refused), (new, run)) = (oneshot::channel(), oneshot::channel());
    lane.state.lock().queue.push_back((Instant::now() - 2 * WAIT_LIMIT, Box::new(Asked(old))));
    lane.submit(Box::new(Asked(new))).unwrap();
    assert_eq!((refused.await.unwrap(), run.await.unwrap()), (Err(Error::Busy), Ok(())));
}

/// Says that it has begun, and then waits to be let go.
struct Stuck(Option<oneshot::Sender<()>>, std::sync::mpsc::Receiver<()>);

impl Connection for Stuck {
    fn run(&mut self, batch: &mut Batch) -> Turn {
        self.0.take().unwrap().send(()).unwrap();
        self.1.recv().unwrap();
        Willing.run(batch)
    }
}

#[tokio::test]
async fn what_waits_behind_a_stuck_connection_gets_another_although_nothing_more_arrives() {
    let ((begins, has_begun), (let_go, is_let_go)) = (oneshot::channel(), std::sync::mpsc::channel());
    let connections: Vec<Box<dyn Connection>> =
        vec![Box::new(Willing), Box::new(Stuck(Some(begins), is_let_go))];
    let lane = Lane::new(connections, 8, Duration::from_millis(200));
    let ((first, first_ends), (second, second_ends)) = (oneshot::channel(), oneshot::channel());
    lane.submit(Box::new(Asked(first))).unwrap();
    has_begun.await.unwrap();
    lane.submit(Box::new(Asked(second))).unwrap();
    let second = tokio::time::timeout(WAIT_LIMIT, second_ends).await;
    let_go.send(()).unwrap();
    assert_eq!((first_ends.await.unwrap(), second.unwrap().unwrap()), (Ok(()), Ok(())));
}

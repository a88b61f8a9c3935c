use super::*;

struct Willing;

struct Asked(oneshot::Sender<Result<()>>);

impl Connection for Willing {
    fn run(&mut self, batch: &mut Batch) -> Turn {
        Turn::Done(vec![Ok(()); batch.operations.len()])
    }
}

impl Operation for Asked {
    fn attempt(&mut self, _: &mut dyn Sql) -> Result<()> {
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

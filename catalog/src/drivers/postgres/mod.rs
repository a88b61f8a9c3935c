//! The PostgreSQL driver: serializable transactions, run again when they conflict.
//!
//! Small operations that wait at the same time share one transaction, so the clients of one gateway never conflict with
//! each other, and pay for one commit. Where gateways do conflict, they take turns for a while.

mod ahead;
pub mod link;
pub mod server;
pub mod session;
pub mod values;

use std::sync::Arc;
use std::time::{Duration, Instant};

use self::link::{Begin, Link};
use self::server::Server;
use self::session::Session;
use super::lane::{Batch, Connection, Lane, Lanes, Operation, Turn};
use super::sums::Sums;
use crate::{Error, Result};

/// A write that has conflicted this often keeps all others out for its next try.
const OPTIMISTIC_TRIES: u32 = 3;
const TRIES: u32 = 6;
/// How long a gateway takes turns after a conflict, before it tries without again.
const TURN_TAKING: Duration = Duration::from_secs(2);
/// The queries of a batch of reads are sent together so many times. A read that needs more is run alone.
const READ_ROUNDS: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Reads,
    SmallWrites,
    Writes,
}

struct Worker {
    server: Arc<Server>,
    role: Role,
    /// Takes the operations that would hold up the rest of a batch. `None` in a lane that runs one at a time.
    aside: Option<Arc<Lane>>,
    session: Option<Session>,
    conflicted: Option<Instant>,
}

/// The lanes connect when they are first used, and again after a failure.
pub(crate) fn open(url: &str) -> Result<Lanes> {
    let server = Arc::new(Server::parse(url)?);
    let lane = |role, connections, aside: Option<&Arc<Lane>>, batch_limit, patience| {
        let worker = |_| {
            let (server, aside) = (server.clone(), aside.cloned());
            Box::new(Worker { server, role, aside, session: None, conflicted: None }) as Box<dyn Connection>
        };
        Lane::new((0..connections).map(worker).collect(), batch_limit, Duration::from_millis(patience))
    };
    let (long_reads, writes) = (lane(Role::Reads, 3, None, 1, 0), lane(Role::Writes, 4, None, 1, 0));
    Ok(Lanes {
        reads: lane(Role::Reads, 3, Some(&long_reads), 32, 3),
        small_writes: lane(Role::SmallWrites, 2, Some(&writes), 48, 100),
        background_writes: lane(Role::SmallWrites, 1, Some(&writes), 48, 0),
        long_reads,
        writes,
    })
}

impl Connection for Worker {
    fn run(&mut self, batch: &mut Batch) -> Turn {
        let count = batch.operations.len();
        let outcomes = match self.transact(&mut batch.operations) {
            Ok(outcomes) => outcomes,
            // The statement that failed was one operation's. The same session taking a rollback shows that nothing was
            // committed. But after a long wait their clients may have moved on, and a late write would undo theirs.
            Err(_)
                if count > 1
                    && batch.is_recent()
                    && self.session.as_mut().is_some_and(|it| it.roll_back().is_ok()) =>
            {
                vec![None; count]
            }
            Err(error) => vec![Some(Err(error)); count],
        };
        let mut done = Vec::with_capacity(count);
        for (operation, outcome) in std::mem::take(&mut batch.operations).into_iter().zip(outcomes) {
            match (outcome, &self.aside) {
                // If that lane refuses it, its caller hears that it was dropped.
                (None, Some(aside)) => _ = aside.submit(operation),
                (outcome, _) => {
                    batch.operations.push(operation);
                    done.push(outcome.unwrap_or(Err(Error::Busy)));
                }
            }
        }
        Turn::Done(done)
    }

    fn tidy(&mut self) {
        self.session.take_if(|session| session.roll_back().is_err());
    }
}

impl Worker {
    /// Each operation's outcome if it has one, unless the transaction has failed as a whole. One that only reads is
    /// left open for `tidy`.
    fn transact(&mut self, operations: &mut [Box<dyn Operation>]) -> Result<Vec<Option<Result<()>>>> {
        for tries in 1..=TRIES {
            self.tidy();
            self.session.take_if(|session| session.link.term != self.server.term());
            let (begin, was_connected) = (self.begin(operations, tries), self.session.is_some());
            let session = match &mut self.session {
                Some(session) => session,
                none => none.insert(Session::new(Link::connect(&self.server, self.role != Role::Reads)?)),
            };
            session.begin(begin, operations.len());
            let outcomes = match self.role {
                Role::Reads => read(session, operations),
                Role::SmallWrites | Role::Writes => {
                    write(session, operations).into_iter().map(Some).collect()
                }
            };
            let Some(error) = session.link.failure.clone() else { return Ok(outcomes) };
            let Link { conflicted, lost, demoted, term, .. } = session.link;
            // A connection may have died while it was idle. One that dies in a commit leaves its outcome unknown.
            let is_stale = lost && was_connected && !session.has_sent_commit();
            if demoted {
                self.server.end_term(term);
            }
            if lost {
                self.session = None;
            }
            if conflicted {
                self.conflicted = Some(Instant::now());
            }
            if tries == TRIES || !(conflicted || is_stale) {
                return Err(error);
            }
        }
        Err(Error::Busy)
    }

    fn begin(&self, operations: &[Box<dyn Operation>], tries: u32) -> Begin {
        match self.role {
            Role::Reads => Begin::Read,
            _ if operations.iter().any(|operation| operation.migrates()) => Begin::Migration,
            _ if tries > OPTIMISTIC_TRIES => Begin::Alone,
            Role::SmallWrites if self.conflicted.is_some_and(|at| at.elapsed() < TURN_TAKING) => {
                Begin::InTurn
            }
            _ => Begin::Write,
        }
    }
}

fn write(session: &mut Session, operations: &mut [Box<dyn Operation>]) -> Vec<Result<()>> {
    session.ask_ahead(operations.iter().flat_map(|operation| operation.questions()));
    let mut sums = Sums::default();
    let each = operations.iter_mut().map(|operation| {
        let summed = sums.clone();
        session.all_or_nothing(|sql| operation.attempt(sql, &mut sums)).inspect_err(|_| sums = summed)
    });
    let outcomes: Vec<_> = each.collect();
    // A failure is in the link. Operations that have all declined still commit, which proves that they read no anomaly.
    let _ = match outcomes[..] {
        [Err(_)] => session.roll_back(),
        _ => sums.store(session).and_then(|()| session.commit()),
    };
    outcomes
}

/// A read that asks for something new is broken off. The questions of all are then sent at once, and each runs again.
fn read(session: &mut Session, operations: &mut [Box<dyn Operation>]) -> Vec<Option<Result<()>>> {
    if let [alone] = operations {
        return vec![Some(alone.attempt(session, &mut Sums::default()))];
    }
    let mut outcomes = vec![None; operations.len()];
    for round in 0..=READ_ROUNDS {
        for (operation, outcome) in operations.iter_mut().zip(&mut outcomes).filter(|(_, it)| it.is_none()) {
            *outcome = session.without_waiting(|sql| operation.attempt(sql, &mut Sums::default()));
        }
        if round == READ_ROUNDS || outcomes.iter().all(Option::is_some) || session.ask_all().is_err() {
            break;
        }
    }
    outcomes
}

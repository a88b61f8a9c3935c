//! The last minutes of traffic, kept so that the graphs have a past at login.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anabranch_engine::Engine;
use axum::routing::get;
use axum::{Extension, Json, Router};
use parking_lot::Mutex;
use serde::Serialize;

use crate::error::Answer;
use crate::state::Admin;
use crate::visitor::Visitor;

const PERIOD: Duration = Duration::from_secs(2);
const POINTS: usize = 150;

/// Running totals.
#[derive(Clone, Serialize)]
struct Point {
    time_ms: i64,
    requests: u64,
    seconds: f64,
    read_bytes: u64,
    written_bytes: u64,
}

struct History {
    engine: Engine,
    points: Mutex<VecDeque<Point>>,
}

/// Recording goes on for as long as the routes exist.
pub(super) fn routes(engine: Engine) -> Router<Arc<Admin>> {
    let history = Arc::new(History { engine, points: Mutex::default() });
    tokio::spawn(record(Arc::downgrade(&history)));
    Router::new().route("/console/history", get(points)).layer(Extension(history))
}

async fn points(visitor: Visitor, history: Extension<Arc<History>>) -> Answer<VecDeque<Point>> {
    visitor.require_administrator()?;
    Ok(Json(history.points.lock().clone()))
}

async fn record(history: Weak<History>) {
    while history.upgrade().map(|history| history.add_point()).is_some() {
        tokio::time::sleep(PERIOD).await;
    }
}

impl History {
    fn add_point(&self) {
        let (served, activity) = (self.engine.metrics().served(), self.engine.activity());
        let mut points = self.points.lock();
        if points.len() == POINTS {
            points.pop_front();
        }
        points.push_back(Point {
            time_ms: self.engine.now().0,
            requests: served.requests,
            seconds: served.time.as_secs_f64(),
            read_bytes: activity.read_bytes,
            written_bytes: activity.written_bytes,
        });
    }
}

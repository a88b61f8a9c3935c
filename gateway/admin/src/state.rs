//! What the handlers share.

use std::sync::Arc;

use anabranch_config::Settings;
use anabranch_engine::Engine;
use anabranch_s3::Front;
use utoipa_axum::router::OpenApiRouter;

use crate::logins::Sessions;

/// What the handlers share.
pub(crate) struct Admin {
    pub(crate) engine: Engine,
    pub(crate) front: Front,
    pub(crate) settings: Settings,
    pub(crate) sessions: Sessions,
}

pub(crate) type State = axum::extract::State<Arc<Admin>>;

pub(crate) type Routes = OpenApiRouter<Arc<Admin>>;

impl Admin {
    /// Adds an act to the log of decisions, under the name of whoever has asked for it.
    pub(crate) fn record(&self, summary: String) {
        self.engine.decided("operator", summary, ());
    }
}

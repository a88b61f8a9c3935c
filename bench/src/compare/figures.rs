//! What one run of a system has measured.

/// Named figures.
pub(super) type Figures = Vec<(String, f64)>;

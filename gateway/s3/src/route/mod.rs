//! The choice of an operation for a request. A sub-resource of S3 never falls through to another operation.

pub mod operation;
pub mod vetting;

use std::collections::HashSet;
use std::sync::LazyLock;

use self::operation::{ROUTES, Route, Target};
use crate::wire::error::{Result, refusal};
use crate::wire::head::Head;

static SUB_RESOURCES: LazyLock<HashSet<&str>> =
    LazyLock::new(|| ROUTES.iter().map(Route::sub_resource).filter(|name| !name.is_empty()).collect());

/// The first row that fits a request and accounts for each sub-resource that it names.
pub fn route(head: &Head) -> Result<&'static Route> {
    let target = match (head.bucket.is_empty(), head.key.is_empty()) {
        (true, _) => Target::Service,
        (false, true) => Target::Bucket,
        (false, false) => Target::Object,
    };
    let rows = || ROUTES.iter().filter(|route| route.target == target && route.method == head.method);
    // A link may carry a parameter of its own, such as `session=7`, that shares a sub-resource's name.
    let is_meant = |name: &str, value: &str| {
        let is_read_here = || rows().any(|route| route.action.is_some() && route.sub_resource() == name);
        value.is_empty() || !head.method.is_safe() || name == "uploadId" || is_read_here()
    };
    let known = head.query.iter().filter(|(name, _)| SUB_RESOURCES.contains(name.as_str()));
    let named: HashSet<_> =
        known.filter(|(name, value)| is_meant(name, value)).map(|(name, _)| name.as_str()).collect();
    let fits = |route: &&Route| {
        route.selectors().all(|name| head.parameter(name).is_some())
            && (route.sub_resource().is_empty() || named.contains(route.sub_resource()))
            && named.iter().all(|name| route.reads(name))
            && (!route.operation.copies() || head.headers.contains_key("x-amz-copy-source"))
    };
    rows().find(fits).ok_or_else(|| {
        let mut named = Vec::from_iter(named.iter().copied());
        named.sort_unstable();
        match named[..] {
            [] => refusal!(MethodNotAllowed, "{} is not allowed on this resource.", head.method),
            [name] => {
                refusal!(MethodNotAllowed, "{} of ?{name} is not allowed on this resource.", head.method)
            }
            _ => refusal!(InvalidArgument, "These sub-resources do not go together: {}.", named.join(", ")),
        }
    })
}

//! Answers browsers' cross-origin questions from a bucket's rules. They need no credentials, and grant no access.

use anabranch_catalog::CorsRule;
use http::StatusCode;
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};

use super::authoriser::Authoriser;
use crate::policy::inquiry::Budget;
use crate::policy::pattern::matches_wildcard;
use crate::wire::error::{Error, Result};
use crate::wire::head::Head;
use crate::wire::reply::Reply;

impl Authoriser {
    pub async fn preflight(&self, head: &Head) -> Result<Reply> {
        if !(head.headers.contains_key(ORIGIN) && head.headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD)) {
            let message = "A preflight needs the headers Origin and Access-Control-Request-Method.";
            return Err(Error::custom("BadRequest", StatusCode::BAD_REQUEST, message));
        }
        self.bucket(&head.bucket).await?;
        let message = "No CORS rule of the bucket allows this origin, method and headers.";
        let headers =
            self.cors_headers(head).await.filter(|headers| headers.contains_key(ACCESS_CONTROL_ALLOW_ORIGIN));
        let mut reply = Reply::default();
        *reply.0.headers_mut() =
            headers.ok_or_else(|| Error::custom("AccessForbidden", StatusCode::FORBIDDEN, message))?;
        Ok(reply)
    }

    /// What to add to the response, be it a success or not, of a request that has an `Origin`.
    pub async fn cors_headers(&self, head: &Head) -> Option<http::HeaderMap> {
        let origin = head.header(ORIGIN)?;
        let bucket = self.bucket(&head.bucket).await.ok()?;
        let method = head.header(ACCESS_CONTROL_REQUEST_METHOD).unwrap_or(head.method.as_str());
        let asked = head.header(ACCESS_CONTROL_REQUEST_HEADERS).filter(|names| !names.is_empty());
        let budget = Budget::default();
        let any = |patterns: &[String], text: &str| {
            patterns.iter().take(budget.left()).any(|pattern| matches_wildcard(pattern, text, &budget))
        };
        let fits = |rule: &&CorsRule| {
            any(&rule.origins, origin)
                && rule.methods.iter().any(|allowed| allowed == method)
                && asked.is_none_or(|names| names.split(',').all(|name| any(&rule.headers, name.trim())))
        };
        let mut reply = Reply::default()
            .header(VARY, "Origin, Access-Control-Request-Headers, Access-Control-Request-Method");
        if let Some(rule) = bucket.settings.cors.iter().find(fits) {
            let everyone = rule.origins.iter().any(|pattern| pattern == "*");
            reply = reply
                .header(ACCESS_CONTROL_ALLOW_ORIGIN, if everyone { "*" } else { origin })
                .optional(ACCESS_CONTROL_ALLOW_CREDENTIALS, (!everyone).then_some("true"))
                .header(ACCESS_CONTROL_ALLOW_METHODS, rule.methods.join(", "))
                .optional(ACCESS_CONTROL_ALLOW_HEADERS, asked)
                .optional(
                    ACCESS_CONTROL_EXPOSE_HEADERS,
                    (!rule.exposed.is_empty()).then(|| rule.exposed.join(", ")),
                )
                .optional(ACCESS_CONTROL_MAX_AGE, rule.max_age_seconds.map(|seconds| seconds.to_string()));
        }
        Some(reply.0.into_parts().0.headers)
    }
}

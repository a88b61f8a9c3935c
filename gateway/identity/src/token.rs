//! Checks a token, and says whom it is about.

use anabranch_config::RoleSpec;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{
    AlgorithmFamily, Header, Validation, dangerous, decode, decode_header, get_current_timestamp,
};
use serde_json::Value;

use crate::error::Error;
use crate::provider::{Provider, Providers, Published};

/// In seconds. A provider's clock may be so far ahead. An expired token gets no such grace.
const CLOCK_SKEW: u64 = 60;
/// As OpenID Connect has it.
const SUBJECT_BYTES: usize = 255;
const NAME_CHARS: usize = 100;

/// Someone whom a provider vouches for.
pub struct Identity<'a> {
    pub provider: &'a Provider,
    pub subject: String,
    /// The one that made the token count.
    pub audience: String,
    pub(crate) claims: Value,
}

impl Providers {
    /// For a token that a program brings.
    pub async fn identify(&self, token: &str) -> Result<Identity<'_>, Error> {
        // Its issuer only picks the keys by which it is checked.
        let claims: Value =
            dangerous::insecure_decode_claims(token).map_err(|_| invalid("is not a JSON Web Token"))?;
        let provider = self.all().iter().find(|provider| claims["iss"] == provider.spec.issuer);
        let provider =
            provider.ok_or_else(|| invalid("is not from a provider that the operator has named"))?;
        provider.identify(token, &provider.spec.audiences).await
    }
}

impl Provider {
    pub(crate) async fn identify(&self, token: &str, audiences: &[String]) -> Result<Identity<'_>, Error> {
        let header =
            decode_header(token).ok().filter(|it| !AlgorithmFamily::Hmac.algorithms().contains(&it.alg));
        let header = header.ok_or_else(|| invalid("is not signed with a public key"))?;
        let check = |published: &Published| self.check(token, &header, audiences, published);
        let claims = match self.published().and_then(|published| check(&published)) {
            Some(outcome) => outcome?,
            // The provider may have a new key.
            None => {
                check(&*self.refresh().await?).ok_or_else(|| invalid("is not signed by its provider"))??
            }
        };
        if claims.get("events").is_some() {
            return Err(invalid("announces an event, such as a logout, and identifies nobody"));
        }
        if claims["iat"].as_f64().is_some_and(|made| made > (get_current_timestamp() + CLOCK_SKEW) as f64) {
            return Err(invalid("is not valid yet"));
        }
        let subject = claims["sub"].as_str().filter(|subject| (1..=SUBJECT_BYTES).contains(&subject.len()));
        let subject = subject.ok_or_else(|| invalid("has no proper subject"))?.into();
        let audience = texts(&claims["aud"]).find(|own| audiences.iter().any(|wanted| wanted == own));
        let audience = audience.ok_or_else(|| invalid("is meant for another audience"))?.into();
        Ok(Identity { provider: self, subject, audience, claims })
    }

    /// `None` if none of these keys has signed it.
    fn check(
        &self,
        token: &str,
        header: &Header,
        audiences: &[String],
        published: &Published,
    ) -> Option<Result<Value, Error>> {
        let mut validation = Validation::new(header.alg);
        validation.set_required_spec_claims(&["iss", "sub", "aud", "exp"]);
        validation.set_issuer(&[&self.spec.issuer]);
        validation.set_audience(audiences);
        validation.validate_nbf = true;
        (validation.leeway, validation.reject_tokens_expiring_in_less_than) = (CLOCK_SKEW, CLOCK_SKEW);
        let mut named =
            published.keys.iter().filter(|(id, _)| header.kid.is_none() || id.is_none() || *id == header.kid);
        named.find_map(|(_, key)| {
            match decode::<Value>(token, key, &validation).map_err(|error| error.into_kind()) {
                Ok(data) => Some(Ok(data.claims)),
                Err(ErrorKind::InvalidSignature | ErrorKind::InvalidAlgorithm) => None,
                Err(ErrorKind::ExpiredSignature) => Some(Err(Error::Expired)),
                Err(ErrorKind::InvalidAudience) => Some(Err(invalid("is meant for another audience"))),
                Err(ErrorKind::InvalidIssuer) => Some(Err(invalid("is from another issuer"))),
                Err(ErrorKind::ImmatureSignature) => Some(Err(invalid("is not valid yet"))),
                Err(ErrorKind::MissingRequiredClaim(name)) => {
                    Some(Err(invalid(&format!("lacks the claim {name}"))))
                }
                Err(_) => Some(Err(invalid("is malformed"))),
            }
        })
    }
}

impl<'a> Identity<'a> {
    /// Those that it is a member of, in the order of the settings.
    pub fn roles(&self) -> impl Iterator<Item = &'a RoleSpec> {
        self.provider.spec.roles.iter().filter(|role| {
            role.subjects.contains(&self.subject)
                || self.groups().any(|own| role.groups.iter().any(|group| group == own))
        })
    }

    /// A claim's name may have dots of its own, or they may lead into objects.
    pub fn groups(&self) -> impl Iterator<Item = &str> {
        let name = &self.provider.spec.groups_claim;
        texts(
            self.claims
                .get(name)
                .unwrap_or_else(|| name.split('.').fold(&self.claims, |outer, part| &outer[part])),
        )
    }

    /// For logs. Only the subject is sure to be unique, and to be the provider's word.
    pub fn describe(&self) -> String {
        let known_as =
            ["preferred_username", "email"].into_iter().find_map(|claim| self.claims[claim].as_str());
        let known_as =
            known_as.filter(|name| *name != self.subject).map(|name| name.chars().take(NAME_CHARS));
        let aside = known_as.map(|name| format!(" ({})", String::from_iter(name))).unwrap_or_default();
        format!("{}:{}{aside}", self.provider.spec.name, self.subject).replace(char::is_control, "?")
    }
}

/// A claim may have one text in place of a list.
fn texts(claim: &Value) -> impl Iterator<Item = &str> {
    claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice).iter().filter_map(Value::as_str)
}

pub(crate) fn invalid(fault: &str) -> Error {
    Error::Invalid(format!("the token {fault}"))
}

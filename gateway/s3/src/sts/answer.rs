//! The documents of STS.

use std::time::SystemTime;

use anabranch_catalog::Timestamp;
use http::header::CACHE_CONTROL;
use quick_xml::escape::escape;

use crate::authenticate::Credentials;
use crate::authenticate::session::Ticket;
use crate::wire::dates;
use crate::wire::error::Error;
use crate::wire::reply::{DECLARATION, Reply};

const NAMESPACE: &str = "https://sts.amazonaws.com/doc/2011-06-15/";

pub fn success(action: &str, result: String, request_id: &str) -> Reply {
    let metadata = parent("ResponseMetadata", [element("RequestId", request_id)]);
    document(&format!("{action}Response"), [parent(&format!("{action}Result"), [result]), metadata])
}

pub fn failure(error: &Error, request_id: &str) -> Reply {
    error.log(request_id);
    let side = if error.status().is_server_error() { "Receiver" } else { "Sender" };
    let facts = [element("Type", side), element("Code", error.code()), element("Message", error.message())];
    document("ErrorResponse", [parent("Error", facts), element("RequestId", request_id)])
        .status(error.status())
}

pub fn credentials(ticket: &Ticket, token: &str) -> String {
    // Some SDKs read no fraction of a second.
    let expires =
        dates::format_iso(SystemTime::from(Timestamp(ticket.expires.0 / 1000 * 1000))).replace(".000Z", "Z");
    let facts = [
        element("AccessKeyId", &ticket.access_key),
        element("SecretAccessKey", ticket.secret_key.expose()),
        element("SessionToken", token),
        element("Expiration", &expires),
    ];
    parent("Credentials", facts)
}

/// The id and the ARN of a session that has a name.
pub fn assumed(ticket: &Ticket, account: &str) -> Option<(String, String)> {
    let (parent, name) = (ticket.parent(), ticket.name.as_ref()?);
    Some((format!("{parent}:{name}"), format!("arn:aws:sts::{account}:assumed-role/{parent}/{name}")))
}

pub fn identity(credentials: &Credentials) -> String {
    let account = &credentials.account().id;
    let own = if let Credentials::Session(session) = credentials {
        assumed(&session.ticket, account)
    } else {
        None
    };
    let (id, arn) = own.unwrap_or_else(|| (account.clone(), format!("arn:aws:iam::{account}:root")));
    [element("UserId", &id), element("Account", account), element("Arn", &arn)].concat()
}

pub fn element(name: &str, text: &str) -> String {
    parent(name, [escape(text.replace(char::is_control, "\u{fffd}")).into()])
}

pub fn parent<const N: usize>(name: &str, children: [String; N]) -> String {
    format!("<{name}>{}</{name}>", children.concat())
}

fn document(root: &str, children: [String; 2]) -> Reply {
    let text = format!(r#"{DECLARATION}<{root} xmlns="{NAMESPACE}">{}</{root}>"#, children.concat());
    Reply::document("text/xml", text.into_bytes()).header(CACHE_CONTROL, "no-store")
}

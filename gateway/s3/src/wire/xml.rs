//! Reads and writes XML documents: those that `s3s` defines, and a few that it lacks.

use std::borrow::Cow;
use std::collections::BTreeSet;

use quick_xml::events::{BytesEnd, BytesRef, BytesStart, BytesText, Event};
use s3s::xml::{Deserialize, Deserializer, Serialize, Serializer};
use serde::de::DeserializeOwned;

use super::error::{Error, Result, refusal};
use super::limits;

pub const NAMESPACE: &str = "http://s3.amazonaws.com/doc/2006-03-01/";

/// The elements that hold an integer. `s3s` stops at the first other character, so that `1,000` days would be one.
const INTEGERS: [&str; 10] = [
    "Days",
    "DaysAfterInitiation",
    "MaxAgeSeconds",
    "NewerNoncurrentVersions",
    "NoncurrentDays",
    "ObjectSizeGreaterThan",
    "ObjectSizeLessThan",
    "PartNumber",
    "Size",
    "Years",
];

/// Elements of S3 that ask for something we do not do.
const LACKING: [&str; 10] = [
    "ChecksumMD5",
    "ChecksumSHA512",
    "ChecksumXXHASH128",
    "ChecksumXXHASH3",
    "ChecksumXXHASH64",
    "DefaultEventHold",
    "EventHold",
    "EventHoldDuration",
    "Not",
    "UseSourceMultiRegionKey",
];

pub fn parse<T: for<'xml> Deserialize<'xml> + Serialize>(document: &[u8]) -> Result<T> {
    let document = plain(document)?;
    let given = outline(&document)?.children;
    let document = spell_out(&document);
    let mut reader = Deserializer::new(&document);
    let value = T::deserialize(&mut reader).and_then(|value| reader.expect_eof().map(|()| value));
    let value =
        value.map_err(|error| refusal!(MalformedXML, "The XML does not fit the S3 schema: {error}."))?;
    // `s3s` passes over a child of the root that it does not know. Writing the value out again shows which.
    match given.difference(&outline(&render(&value)?)?.children).next() {
        Some(name) => Err(refusal!(NotImplemented, "The element {name} is not implemented.")),
        None => Ok(value),
    }
}

/// Reads a document that `s3s` lacks, or knows only in part.
pub fn parse_own<T: DeserializeOwned>(root: &str, document: &[u8]) -> Result<T> {
    let document = plain(document)?;
    if outline(&document)?.root != root {
        return Err(refusal!(MalformedXML, "The root element must be {root}."));
    }
    quick_xml::de::from_reader(&*document)
        .map_err(|error| refusal!(MalformedXML, "The XML does not fit the S3 schema: {error}."))
}

pub fn render(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut document = Vec::with_capacity(512);
    let mut writer = Serializer::new(&mut document);
    writer.decl().and_then(|()| value.serialize(&mut writer)).map_err(Error::internal)?;
    // A parser would read a bare carriage return in a key as a line feed.
    if document.contains(&b'\r') {
        document = document.split(|byte| *byte == b'\r').collect::<Vec<_>>().join(&b"&#13;"[..]);
    }
    Ok(document)
}

/// Rewrites what `s3s` would misread: CDATA, which it skips so that `a<![CDATA[b]]>` would name the key `a`, and the
/// name that some SDKs give to the root of a completion.
fn plain(document: &[u8]) -> Result<Cow<'_, [u8]>> {
    const ALIAS: &[u8] = b"CompletedMultipartUpload";
    const NAME: &str = "CompleteMultipartUpload";
    if document.is_empty() {
        return Err(refusal!(MalformedXML, "The request needs an XML body."));
    }
    let has = |text: &[u8]| document.windows(text.len()).any(|window| window[0] == text[0] && window == text);
    if !has(b"<![CDATA[") && !has(ALIAS) {
        return Ok(document.into());
    }
    let (mut reader, mut writer) =
        (quick_xml::Reader::from_reader(document), quick_xml::Writer::new(Vec::new()));
    loop {
        let written = match reader.read_event().map_err(ill_formed)? {
            Event::CData(data) => {
                writer.write_event(Event::Text(BytesText::new(&data.decode().map_err(ill_formed)?)))
            }
            Event::Start(root) if root.name().as_ref() == ALIAS => {
                writer.write_event(Event::Start(BytesStart::new(NAME)))
            }
            Event::End(root) if root.name().as_ref() == ALIAS => {
                writer.write_event(Event::End(BytesEnd::new(NAME)))
            }
            Event::Eof => return Ok(writer.into_inner().into()),
            event => writer.write_event(event),
        };
        written.map_err(Error::internal)?;
    }
}

fn ill_formed(error: impl std::fmt::Display) -> Error {
    refusal!(MalformedXML, "The XML is ill-formed: {error}.")
}

/// Replaces the references to characters past U+FFFF, most of which `s3s` refuses.
fn spell_out(document: &[u8]) -> Cow<'_, [u8]> {
    if !document.contains(&b'&') {
        return document.into();
    }
    let mut pieces = document.split(|byte| *byte == b'&');
    let mut spelt = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let reference = str::from_utf8(piece).ok().and_then(|piece| piece.split_once(';'));
        match reference.map(|(name, rest)| (BytesRef::new(name).resolve_char_ref(), rest)) {
            Some((Ok(Some(character @ '\u{10000}'..)), rest)) => {
                spelt.extend(format!("{character}{rest}").bytes())
            }
            _ => spelt.extend(b"&".iter().chain(piece)),
        }
    }
    spelt.into()
}

#[derive(Default)]
struct Outline {
    root: String,
    /// The names of the root's children, but for empty ones.
    children: BTreeSet<String>,
}

/// It also checks integers, bounds the depth, and refuses the elements that we lack.
fn outline(document: &[u8]) -> Result<Outline> {
    let mut reader = quick_xml::Reader::from_reader(document);
    let (mut depth, mut outline) = (0_usize, Outline::default());
    let mut integer = None;
    loop {
        let event = reader.read_event().map_err(ill_formed)?;
        integer = match (&event, integer) {
            (Event::Start(element), None) => {
                INTEGERS.into_iter().find(|name| name.as_bytes() == element.local_name().as_ref())
            }
            (Event::End(_), _) | (_, None) => None,
            (Event::Text(text), _) if String::from_utf8_lossy(text).trim().parse::<i64>().is_ok() => integer,
            (_, Some(name)) => {
                return Err(refusal!(MalformedXML, "{name} must be a whole number, in digits alone."));
            }
        };
        match event {
            Event::Start(_) if depth == limits::XML_DEPTH => {
                return Err(refusal!(MalformedXML, "The XML is nested more than {depth} deep."));
            }
            Event::Start(element) => {
                let name = String::from_utf8_lossy(element.name().into_inner());
                match depth {
                    _ if LACKING.contains(&&*name) => {
                        return Err(refusal!(NotImplemented, "The element {name} is not implemented."));
                    }
                    0 => outline.root = name.into(),
                    1 => _ = outline.children.insert(name.into()),
                    _ => {}
                }
                depth += 1;
            }
            Event::Empty(root) if depth == 0 => {
                outline.root = String::from_utf8_lossy(root.name().as_ref()).into()
            }
            Event::End(_) => depth = depth.saturating_sub(1),
            Event::DocType(_) => return Err(refusal!(MalformedXML, "Document types are not supported.")),
            Event::Eof => return Ok(outline),
            _ => {}
        }
    }
}

//! Reads and writes the XML documents that `s3s` defines.

use std::borrow::Cow;
use std::collections::BTreeSet;

use quick_xml::events::{BytesRef, Event};
use s3s::xml::{Deserialize, Deserializer, Serialize, Serializer};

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

pub fn parse<T: for<'xml> Deserialize<'xml> + Serialize>(document: &[u8]) -> Result<T> {
    if document.is_empty() {
        return Err(refusal!(MalformedXML, "The request needs an XML body."));
    }
    let given = outline(document)?;
    let document = spell_out(document);
    let mut reader = Deserializer::new(&document);
    let value = T::deserialize(&mut reader).and_then(|value| reader.expect_eof().map(|()| value));
    let value =
        value.map_err(|error| refusal!(MalformedXML, "The XML does not fit the S3 schema: {error}."))?;
    // `s3s` passes over a child of the root that it does not know. Writing the value out again shows which.
    match given.difference(&outline(&render(&value)?)?).next() {
        Some(name) => Err(refusal!(NotImplemented, "The element {name} is not implemented.")),
        None => Ok(value),
    }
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

/// The names of the root's children, but for empty ones. It also refuses CDATA, which `s3s` skips so that
/// `a<![CDATA[b]]>` would name the key `a`, checks integers, and bounds the depth.
fn outline(document: &[u8]) -> Result<BTreeSet<String>> {
    let mut reader = quick_xml::Reader::from_reader(document);
    let (mut depth, mut children) = (0_usize, BTreeSet::new());
    let mut integer = None;
    loop {
        let event =
            reader.read_event().map_err(|error| refusal!(MalformedXML, "The XML is ill-formed: {error}."))?;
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
                children.extend(
                    (depth == 1).then(|| String::from_utf8_lossy(element.name().as_ref()).into_owned()),
                );
                depth += 1;
            }
            Event::End(_) => depth = depth.saturating_sub(1),
            Event::CData(_) | Event::DocType(_) => {
                return Err(refusal!(MalformedXML, "CDATA sections and document types are not supported."));
            }
            Event::Eof => return Ok(children),
            _ => {}
        }
    }
}

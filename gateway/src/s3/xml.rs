//! Reads and writes the XML documents that `s3s` defines.

use std::collections::BTreeSet;

use quick_xml::events::Event;
use s3s::xml::{Deserialize, Deserializer, Serialize, Serializer};

use super::error::{Error, Result, refusal};
use super::limits;

pub const NAMESPACE: &str = "http://s3.amazonaws.com/doc/2006-03-01/";

pub fn parse<T: for<'xml> Deserialize<'xml> + Serialize>(document: &[u8]) -> Result<T> {
    if document.is_empty() {
        return Err(refusal!(MalformedXML, "The request needs an XML body."));
    }
    let given = outline(document)?;
    let mut reader = Deserializer::new(document);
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

/// The names of the root's children, but for empty ones. It also refuses CDATA, which `s3s` skips so that
/// `a<![CDATA[b]]>` would name the key `a`, and bounds the depth.
fn outline(document: &[u8]) -> Result<BTreeSet<String>> {
    let mut reader = quick_xml::Reader::from_reader(document);
    let (mut depth, mut children) = (0_usize, BTreeSet::new());
    loop {
        match reader
            .read_event()
            .map_err(|error| refusal!(MalformedXML, "The XML is ill-formed: {error}."))?
        {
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

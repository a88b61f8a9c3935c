//! The check must notice wrong bytes, or no benchmark checks anything.

use super::*;

#[test]
fn only_the_right_bytes_at_the_right_place_pass() {
    let object = Object::new("a", 3 << 20);
    let mut content: Vec<u8> = object.content(0..object.size).collect::<Vec<_>>().concat();
    assert_eq!(content.len(), 3 << 20);
    assert!(object.holds(0, &content) && object.holds(70_000, &content[70_000..]));
    assert!(!object.holds(1 << 20, &content[..64 << 10]));
    assert!(!Object::new("b", object.size).holds(0, &content));
    assert!(!Object::new("a", object.size - 1).holds(0, &content));
    content[(3 << 20) - 1] ^= 1;
    assert!(!object.holds(0, &content));
}

//! The little XML that MFF and XDF have.

use roxmltree::{Document, Node};

use super::binary::corrupt;
use super::text;
use crate::error::Result;

/// A document type is refused, so no entity can multiply the text.
pub fn parse(content: &str) -> Result<Document<'_>> {
    // The parser descends by recursion.
    let mut depth = 0_usize;
    for tag in content.split('<').skip(1).filter(|tag| !tag.starts_with(['?', '!'])) {
        let closed = tag.split_once('>').is_some_and(|(inside, _)| inside.ends_with('/'));
        depth = if tag.starts_with('/') { depth.saturating_sub(1) } else { depth + usize::from(!closed) };
        if depth > 64 {
            return Err(corrupt("its XML is nested more than 64 deep"));
        }
    }
    Document::parse(content.trim_matches(['\0', ' ', '\n']))
        .map_err(|error| corrupt(format!("its XML is damaged at {}", error.pos())))
}

pub fn all<'a>(node: Node<'a, 'a>, name: &'a str) -> impl Iterator<Item = Node<'a, 'a>> {
    node.descendants().filter(move |node| node.tag_name().name() == name)
}

/// The text of a child; empty if there is none.
pub fn field<'a>(node: Node<'a, '_>, name: &str) -> &'a str {
    node.children().find(|child| child.tag_name().name() == name).and_then(|child| child.text()).unwrap_or_default().trim()
}

pub fn number(node: Node, name: &str) -> Result<f64> {
    text::number(field(node, name)).ok_or_else(|| corrupt(format!("its `{name}` is not a number")))
}

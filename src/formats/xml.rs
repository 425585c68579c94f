//! The little XML that MFF and XDF have.

use std::sync::LazyLock;

use regex::Regex;
use roxmltree::{Document, Node};

use super::binary::corrupt;
use super::text;
use crate::base::error::Result;

/// A document type is refused, so no entity can multiply the text.
pub fn parse(content: &str) -> Result<Document<'_>> {
    // Comments, literal text, instructions and tags; all of them may hold what looks like a tag.
    static MARKUP: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"(?s)<!--.*?(-->|$)|<!\[CDATA\[.*?(\]\]>|$)|<\?.*?(\?>|$)|<([^<>"']|"[^<"]*"|'[^<']*')*>"#)
            .expect("the pattern is valid")
    });
    // The parser descends by recursion.
    let mut depth = 0_usize;
    for tag in MARKUP
        .find_iter(content)
        .map(|tag| &tag.as_str()[1..])
        .filter(|tag| !tag.starts_with(['?', '!']))
    {
        depth = if tag.starts_with('/') {
            depth.saturating_sub(1)
        } else {
            depth + usize::from(!tag.ends_with("/>"))
        };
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
    node.children()
        .find(|child| child.tag_name().name() == name)
        .and_then(|child| child.text())
        .unwrap_or_default()
        .trim()
}

pub fn number(node: Node, name: &str) -> Result<f64> {
    text::number(field(node, name)).ok_or_else(|| corrupt(format!("its `{name}` is not a number")))
}

#[cfg(test)]
mod tests {
    #[test]
    fn deep_nesting_is_refused_however_it_is_written() {
        for open in ["<a>", "<a b='/>'>", "<a><!--</a>-->", "<a><![CDATA[</a>]]>", "<a><?b </a>?>"]
        {
            let nested = |depth: usize| open.repeat(depth) + &"</a>".repeat(depth);
            assert!(super::parse(&nested(64)).is_ok(), "{open}");
            assert!(
                super::parse(&nested(100_000)).unwrap_err().to_string().contains("nested"),
                "{open}"
            );
        }
    }
}

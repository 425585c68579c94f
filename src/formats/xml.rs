//! The little XML that MFF and XDF have.

use std::sync::LazyLock;

use regex::Regex;
use roxmltree::{Document, Node};

use super::binary::corrupt;
use super::text;
use crate::base::error::Result;

/// The parser descends by recursion, so depth is limited before it starts.
const MAX_DEPTH: usize = 64;

/// Comments, literal text, instructions and tags; all of them may hold what looks like a tag.
static MARKUP: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = concat!(
        r"(?s)<!--.*?(-->|$)",
        r"|<!\[CDATA\[.*?(\]\]>|$)",
        r"|<\?.*?(\?>|$)",
        r#"|<([^<>"']|"[^<"]*"|'[^<']*')*>"#
    );
    Regex::new(pattern).expect("the pattern is valid")
});

/// A document type is refused, so no entity can multiply the text.
pub fn parse(content: &str) -> Result<Document<'_>> {
    let mut depth = 0_usize;
    for markup in MARKUP.find_iter(content) {
        let tag = &markup.as_str()[1..];
        if tag.starts_with('/') {
            depth = depth.saturating_sub(1);
        } else if !tag.starts_with(['?', '!']) && !tag.ends_with("/>") {
            depth += 1;
        }
        if depth > MAX_DEPTH {
            return Err(corrupt(format!("its XML is nested more than {MAX_DEPTH} deep")));
        }
    }

    Document::parse(content.trim_matches(['\0', ' ', '\n']))
        .map_err(|error| corrupt(format!("its XML is damaged at {}", error.pos())))
}

/// The elements of this name, at any depth.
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

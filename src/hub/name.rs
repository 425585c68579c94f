//! A model's name on the hub. Its parts are safe to put into a path and an address.

const TENSOR_ENDINGS: [&str; 4] = [".safetensors", ".pth", ".pt", ".bin"];

/// `owner/model`, or `owner/model@revision`.
#[derive(Debug, PartialEq)]
pub struct Name {
    pub repository: String,
    /// A branch, a tag or a commit.
    pub revision: String,
}

/// Whether a path is named like a file of tensors.
pub fn is_of_tensors(path: &str) -> bool {
    TENSOR_ENDINGS.iter().any(|ending| path.ends_with(ending))
}

fn is_part(part: &str) -> bool {
    part.starts_with(|c: char| c.is_ascii_alphanumeric())
        && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        && !part.contains("--")
        && !part.contains("..")
}

pub fn is_commit(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

impl Name {
    /// `None` for what can only be a path.
    pub fn parse(location: &str) -> Option<Self> {
        let (repository, revision) = location.split_once('@').unwrap_or((location, "main"));
        let (owner, model) = repository.split_once('/')?;

        let is_name = [owner, model, revision].into_iter().all(is_part) && !is_of_tensors(location);
        is_name.then(|| Self { repository: repository.to_owned(), revision: revision.to_owned() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_told_from_paths() {
        let parsed = |text| Name::parse(text).map(|name| (name.repository, name.revision));
        assert_eq!(parsed("a/net18.in1k"), Some(("a/net18.in1k".into(), "main".into())));
        assert_eq!(parsed("a/b@v1.0"), Some(("a/b".into(), "v1.0".into())));

        let paths = ["a", "./a", "../a", "/a", "a/b/c", "a/b.pth", "s3://a", "a/b@../c", "a/b?c"];
        for path in paths {
            assert_eq!(parsed(path), None, "{path}");
        }
    }
}

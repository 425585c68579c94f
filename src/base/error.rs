//! The one error type. It tells a wrong call from a failed run, and a bad file from a busy store.

use std::fmt::{self, Display};

use datafusion::error::DataFusionError;

/// The result of anything in this crate that can fail.
pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, in words for the user.
#[derive(Debug, Clone)]
pub struct Error {
    pub(crate) kind: Kind,
    message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A wrong call or pipeline file.
    Usage,
    /// One recording cannot be used. The code goes into its row of `problems`.
    Input(&'static str),
    /// Another process committed to the same table first.
    Conflict,
    /// A signal asked for a clean stop.
    Stopped,
    /// Anything else.
    Failed,
}

impl Error {
    pub(crate) fn new(kind: Kind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub(crate) fn usage(message: impl Display) -> Self {
        Self::new(Kind::Usage, message)
    }

    pub(crate) fn input(code: &'static str, message: impl Display) -> Self {
        Self::new(Kind::Input(code), message)
    }

    pub(crate) fn failed(message: impl Display) -> Self {
        Self::new(Kind::Failed, message)
    }

    /// The exit status of the command line: 2 for a wrong call or pipeline file, else 1.
    pub fn exit_code(&self) -> u8 {
        if self.kind == Kind::Usage { 2 } else { 1 }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Lets `?` turn other crates' errors into [`Kind::Failed`].
macro_rules! failures {
    ($($foreign:ty),*) => {$(
        impl From<$foreign> for Error {
            fn from(error: $foreign) -> Self {
                Self::failed(error)
            }
        }
    )*};
}
failures!(
    std::io::Error,
    arrow::error::ArrowError,
    deltalake_core::DeltaTableError,
    deltalake_core::kernel::Error,
    object_store::Error,
    parquet::errors::ParquetError,
    safetensors::SafeTensorError,
    serde_json::Error,
    tokio::task::JoinError
);

/// One of our errors that has passed through a plan comes out as it went in, with its kind.
impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        if let DataFusionError::External(inner) = error.find_root()
            && let Some(ours) = inner.downcast_ref::<Self>()
        {
            return ours.clone();
        }
        Self::failed(error.strip_backtrace())
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

/// Puts the file, table or stage in front of an error's message.
pub(crate) trait Within<T> {
    fn within(self, place: impl Display) -> Result<T>;
}

impl<T, E: Into<Error>> Within<T> for Result<T, E> {
    fn within(self, place: impl Display) -> Result<T> {
        self.map_err(|error| {
            let error = error.into();
            Error::new(error.kind, format!("{place}: {error}"))
        })
    }
}

/// The end of a message about an unknown name: the nearest known one, or all of them.
pub(crate) fn suggest<S: AsRef<str>>(name: &str, known: impl IntoIterator<Item = S>) -> String {
    let known: Vec<String> = known.into_iter().map(|name| name.as_ref().to_owned()).collect();
    let likeness = |other: &str| strsim::jaro_winkler(&name.to_lowercase(), &other.to_lowercase());

    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(best) if likeness(best) > 0.8 => format!("; did you mean `{best}`?"),
        Some(_) => format!("; expected one of: {}", known.join(", ")),
        None => String::new(),
    }
}

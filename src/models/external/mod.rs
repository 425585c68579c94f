//! `model: external`: predictions that another program made on the lake's folds.
//!
//! It stands where a trained model would, so `score`, `compare`, the audit and the report treat it
//! as they treat any other. "Fitting" a fold stores that fold's part of the file, and scoring looks
//! it up. A file is taken whole or not at all, and never with a prediction for someone whom the
//! stated fold does not test.
//!
//! | File | Holds |
//! |---|---|
//! | `file` | the rows of a Parquet file or a sheet |
//! | `folds` | those rows, checked against the split and the windows |
//! | `model` | the settings, and what the `train` and `score` stages call |

mod file;
mod folds;
mod model;

pub use self::model::External;

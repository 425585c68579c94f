//! Logistic regression, the baseline on features.

mod model;
mod regression;

pub use self::model::Logistic;

//! Logistic and ridge regression, the baseline on features and the probe on a frozen network's
//! vectors. It has no paper; the objective, in `training/linear`, is scikit-learn's.
//!
//! - A window is one row, made of its channels' features side by side.
//! - Features are standardised on the training people, and a missing one counts as their mean.
//! - Each person counts once, however many windows they have.
//! - It is solved to its optimum, so there is no recipe and nothing random.
//!
//! | File | Holds |
//! |---|---|
//! | `wide` | its input tables as a row per window |
//! | `inputs` | covariates and harmonisation |
//! | `settings`, `linear` | the keys of `model: logistic`, and `model: linear` |
//! | `fitting`, `scoring` | one fold's fit, and its scores |
//! | `model` | what the `train` and `score` stages call |

mod fitting;
mod inputs;
mod linear;
mod model;
mod scoring;
mod settings;
mod wide;

pub use self::linear::Linear;
pub use self::settings::Logistic;

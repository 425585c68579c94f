//! Logistic regression, the baseline on features and the probe on a frozen network's vectors. It has
//! no paper; its objective is scikit-learn's.
//!
//! - A window is one row, made of its channels' features side by side.
//! - Features are standardised on the training people, and a missing one counts as their mean.
//! - Each person counts once, however many windows they have.
//! - It is solved to its optimum, so there is no recipe and nothing random.
//!
//! | File | Holds |
//! |---|---|
//! | `regression`, `lbfgs` | the model and its solver, on plain numbers |
//! | `wide` | its input tables as a row per window |
//! | `settings` | the keys of `model: logistic` |
//! | `fitting`, `scoring` | one fold's fit, and its scores |
//! | `model` | what the `train` and `score` stages call |

mod fitting;
mod lbfgs;
mod model;
mod regression;
mod scoring;
mod settings;
mod wide;

pub use self::settings::Logistic;

//! Linear models on plain numbers, for the models that are linear and for the audit: the regression
//! and its solver, columns of the participants sheet as inputs, and site harmonisation.

pub mod combat;
pub mod covariates;
mod lbfgs;
pub mod regression;

//! What a stage is, and what it is given to work with. Nothing here names a stage or a model.
//!
//! A stage ([`stage::Kind`]) states what its tables should hold as [`target::Target`]s: a
//! fingerprint for each unit of rows. A run compares those with the Delta logs, and only what
//! differs is computed, most of it recording by recording through [`work`].

pub mod cohort;
pub mod registry;
pub mod sources;
pub mod stage;
pub mod tables;
pub mod target;
pub mod truths;
pub mod work;

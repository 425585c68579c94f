//! The product as its users meet it: the binary, files, and SQL.
//!
//! `study`, `compare`, `delta`, `edf` and `schema` are helpers; every other module is a topic.

mod audit;
mod bad_input;
mod clinical;
mod cluster;
mod cohorts;
mod compare;
mod confounds;
mod coverage;
mod crashes;
mod delta;
mod designs;
mod durability;
mod edf;
mod eeg_models;
mod external;
mod eyes;
mod formats;
mod goldens;
mod hub;
mod ica;
mod lake;
mod layout;
mod leaks;
mod markers;
mod networks;
mod people;
mod pretraining;
mod ranking;
mod real_data;
mod recognisers;
mod released;
mod report;
mod reuse;
mod schema;
mod scoring;
mod speech;
mod study;
mod texts;
mod training_options;

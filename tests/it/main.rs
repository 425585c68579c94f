//! The product as its users meet it: the binary, files, and SQL.

mod audit;
mod bad_input;
mod cluster;
mod crashes;
mod eeg_models;
mod eyes;
mod formats;
mod ica;
mod lake;
mod layout;
mod leaks;
mod networks;
mod real_data;
mod report;
mod reuse;
mod scoring;
mod speech;
mod study;

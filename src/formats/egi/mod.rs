//! EGI's two formats.

pub mod mff;
pub mod simple;

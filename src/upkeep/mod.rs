//! Commands that remove things from a lake for good.

pub mod forget;
pub mod vacuum;

//! Commands that look after a lake: finding damage, and removing things for good.

pub mod check;
pub mod forget;
mod traces;
pub mod vacuum;

//! Dividing a table that covers the whole cohort, so that one new member rewrites few rows.
//!
//! A member's bucket follows from its name, and from the number of buckets, which doubles as the
//! table grows. Each bucket is a unit in a file of its own. A small table is one unit.

use std::collections::BTreeMap;

/// At most so many members share a bucket, on average.
const MEMBERS: usize = 256;
const MARK: &str = "/#";

/// Whether a unit is one of several buckets.
pub fn is_bucket(key: &str) -> bool {
    key.contains(MARK)
}

pub struct Buckets<'a> {
    /// The key of the one unit, and the beginning of those of several.
    name: &'a str,
    count: usize,
}

impl<'a> Buckets<'a> {
    pub fn new(name: &'a str, members: usize) -> Self {
        Self { name, count: members.div_ceil(MEMBERS).next_power_of_two() }
    }

    /// The key of a member's unit.
    pub fn key(&self, member: &str) -> String {
        self.key_of(self.bucket(member))
    }

    fn bucket(&self, member: &str) -> usize {
        let [a, b, c, d, ..] = *blake3::hash(member.as_bytes()).as_bytes();
        u32::from_le_bytes([a, b, c, d]) as usize % self.count
    }

    fn key_of(&self, bucket: usize) -> String {
        if self.count == 1 {
            return self.name.to_owned();
        }
        format!("{}{MARK}{bucket:05}", self.name)
    }

    /// Each unit's items, in their given order. The one unit of a small table may have none.
    pub fn group<T>(
        &self,
        items: impl IntoIterator<Item = T>,
        member: impl Fn(&T) -> &str,
    ) -> BTreeMap<String, Vec<T>> {
        let mut groups: Vec<Vec<T>> = (0..self.count).map(|_| Vec::new()).collect();
        for item in items {
            groups[self.bucket(member(&item))].push(item);
        }

        let units =
            groups.into_iter().enumerate().filter(|(_, own)| self.count == 1 || !own.is_empty());
        units.map(|(bucket, own)| (self.key_of(bucket), own)).collect()
    }
}

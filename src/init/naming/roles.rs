//! Which fields of a folder's paths say who was recorded.
//!
//! The likeliest field is taken for the id, and then checked: every other field that varies must be
//! a known occasion, a group, or follow from the id. Otherwise the choice comes with a doubt.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::fields::{Field, Kind};
use crate::catalog::ids::{self, Occasion};
use crate::init::groups;

/// The fields that have the same kind and place among their kind, one or none for each path.
pub struct Column<'a> {
    kind: Kind,
    pub cells: Vec<Option<&'a Field<'a>>>,
    /// Each cell as it is compared.
    keys: Vec<Option<String>>,
}

impl<'a> Column<'a> {
    pub fn fields(&self) -> impl Iterator<Item = &'a Field<'a>> + Clone {
        self.cells.iter().flatten().copied()
    }

    fn is_whole(&self) -> bool {
        self.cells.iter().all(Option::is_some)
    }

    fn distinct(&self) -> usize {
        self.keys.iter().collect::<BTreeSet<_>>().len()
    }

    fn varies(&self) -> bool {
        self.keys.iter().any(|key| *key != self.keys[0])
    }

    /// The most digits that a cell has.
    fn width(&self) -> usize {
        self.fields().map(|field| field.digits().len()).max().unwrap_or(0)
    }

    fn names_persons(&self) -> bool {
        self.kind == Kind::Person && self.fields().all(Field::has_person_word)
    }

    /// Whether it is like `T1` and `T2`, beside an id that is plainly one.
    fn counts_occasions_of(&self, id: &Self) -> bool {
        let prefixes: BTreeSet<String> = self.fields().map(Field::prefix).collect();
        let is_shorter = self.width() == 1 && id.width() > 1;
        let id_is_plain = match (self.kind, id.kind) {
            (Kind::Person, Kind::Person) => is_shorter,
            (Kind::Person, _) => false,
            (_, kind) => is_shorter || kind == Kind::Person,
        };
        prefixes.len() == 1
            && self.fields().all(Field::may_count_occasions)
            && (id_is_plain || id.names_persons())
    }
}

pub fn columns<'a>(rows: &'a [Vec<Field<'a>>]) -> Vec<Column<'a>> {
    let mut by_place = BTreeMap::new();
    for (at, row) in rows.iter().enumerate() {
        let mut counts = BTreeMap::new();
        for field in row {
            let word = if field.kind == Kind::Person { field.prefix() } else { String::new() };
            let count = counts.entry((field.kind, word.clone())).or_insert(0);
            *count += 1;
            let place = (field.kind, word, *count);
            by_place.entry(place).or_insert_with(|| vec![None; rows.len()])[at] = Some(field);
        }
    }

    let mut columns = Vec::new();
    for ((kind, ..), cells) in by_place {
        let key = |cell: &Option<&Field>| cell.map(|field| ids::key(field.text));
        columns.push(Column { kind, keys: cells.iter().map(key).collect(), cells });
    }
    columns
}

/// Two paths that are the same in `given` and differ in `other`, if there are any.
fn differing<T: Ord, U: PartialEq>(given: &[T], other: &[U]) -> Option<[usize; 2]> {
    let mut first_with = BTreeMap::new();
    given.iter().enumerate().find_map(|(at, value)| {
        let first = *first_with.entry(value).or_insert(at);
        (other[first] != other[at]).then_some([first, at])
    })
}

/// Two paths, by position, of which it is unclear whether they are one person's, or one group's.
pub enum Doubt {
    TakenForOne([usize; 2]),
    TakenForTwo([usize; 2]),
    SameLabel([usize; 2]),
}

pub struct Roles<'a> {
    pub id: &'a Column<'a>,
    pub label: Option<&'a Column<'a>>,
    /// Whether the label is part of the subject's id.
    pub id_has_label: bool,
    pub session: Option<&'a Column<'a>>,
    pub task: Option<&'a Column<'a>>,
    pub doubt: Option<Doubt>,
}

fn likeliest_id<'a>(columns: &'a [Column<'a>]) -> Option<&'a Column<'a>> {
    let may_be = |column: &&Column| match column.kind {
        Kind::Person | Kind::Number => column.is_whole(),
        Kind::Word => column.is_whole() && column.varies(),
        Kind::Group | Kind::Occasion(_) => false,
    };

    columns.iter().filter(may_be).max_by_key(|column| {
        let is_counter = column.kind == Kind::Number
            && column.width() == 1
            && column.fields().all(Field::may_count_occasions);
        let signs = [
            column.names_persons() || column.varies(),
            column.names_persons(),
            column.varies(),
            column.width() > 1,
            column.kind == Kind::Person,
            !is_counter,
            column.width() > 2,
        ];
        // Of two long numbers, the later one tends to count a person's files.
        let distinct = if column.width() > 2 { 0 } else { column.distinct() };
        (signs, distinct, Reverse(column.fields().next().map(|field| field.span.start)))
    })
}

impl<'a> Roles<'a> {
    /// `None` if no field can be an id.
    pub fn of(columns: &'a [Column<'a>]) -> Option<Self> {
        let id = likeliest_id(columns)?;
        let varying = |kind: Kind| {
            columns
                .iter()
                .find(|column| column.kind == kind && column.is_whole() && column.varies())
        };
        let label = varying(Kind::Group);

        // The numbers of `MDD_01` and `HC_02` are no ids by themselves, even if they do not repeat.
        let id_has_label = label.is_some_and(|label| {
            let is_one_name = |(group, id): (&Field, &Field)| {
                (group.span.end..=group.span.end + 1).contains(&id.span.start)
                    && id.prefix().is_empty()
                    && !id.begins_name
            };
            differing(&id.keys, &label.keys).is_some()
                || label.fields().zip(id.fields()).all(is_one_name)
        });

        let is_other = |column: &&Column| !std::ptr::eq(*column, id) && column.varies();
        let others: Vec<&Column> = columns.iter().filter(is_other).collect();
        let counter = || others.iter().copied().find(|column| column.counts_occasions_of(id));
        let mut roles = Self {
            id,
            label,
            id_has_label,
            session: varying(Kind::Occasion(Occasion::Session)).or_else(counter),
            task: varying(Kind::Occasion(Occasion::Task)),
            doubt: None,
        };
        roles.doubt = roles.check(&others).or_else(|| roles.check_label(&others));
        Some(roles)
    }

    /// `remitted MDD` is not `MDD`, and `patients/bipolar` is not `patients/MDD`. So people with
    /// one label must agree in the words beside it and in any other group. A word that only one
    /// person has is a name.
    fn check_label(&self, others: &[&Column]) -> Option<Doubt> {
        let label = self.label?;
        let adjoins = |first: &Field, second: &Field| {
            !second.begins_name && (first.span.end..first.span.end + 4).contains(&second.span.start)
        };
        let qualifiers = |(at, group): (usize, &Field)| {
            let fields = others.iter().filter_map(|column| column.cells[at]);
            let qualifies = |field: &&Field| match field.kind {
                Kind::Word => adjoins(field, group) || adjoins(group, field),
                kind => kind == Kind::Group,
            };
            Vec::from_iter(fields.filter(qualifies).map(|field| ids::key(field.text)))
        };
        let qualified: Vec<Vec<String>> = label.fields().enumerate().map(qualifiers).collect();

        // The label is one of each path's words, so a second one qualifies it.
        let mut first_with = BTreeMap::new();
        let is_shared = qualified
            .iter()
            .zip(&self.id.keys)
            .any(|(words, id)| words.len() > 1 && *first_with.entry(words).or_insert(id) != id);
        differing(&label.keys, &qualified).filter(|_| is_shared).map(Doubt::SameLabel)
    }

    /// `others` are the columns that vary beside the id's.
    fn check(&self, others: &[&Column]) -> Option<Doubt> {
        let id = self.id;
        let label_at = |at: usize| self.label.and_then(|label| label.keys[at].as_ref());
        let persons: Vec<_> = (0..id.keys.len()).map(|at| (label_at(at), &id.keys[at])).collect();

        // `A01` and `B01` may be one person in two conditions, and so may `control/01` and
        // `stress/01`.
        let is_known = |field: &Field| groups::meaning(field.text).is_some();
        let has_known_groups = self.label.is_some_and(|label| label.fields().all(is_known));
        let number = |(at, field): (usize, &Field)| {
            let is_numbered = id.kind == Kind::Number && !field.digits().is_empty();
            let own = ids::key(if is_numbered { field.digits() } else { field.text });
            (label_at(at).filter(|_| has_known_groups), own)
        };
        let numbers: Vec<_> = id.fields().enumerate().map(number).collect();
        if let Some(pair) = differing(&numbers, &persons) {
            return Some(Doubt::TakenForTwo(pair));
        }

        let is_occasion = |column: &Column| {
            matches!(column.kind, Kind::Occasion(_)) || column.counts_occasions_of(id)
        };
        let is_label = |column: &Column| self.label.is_some_and(|own| std::ptr::eq(own, column));
        let mut unknown = others.to_vec();
        unknown.retain(|column| !is_occasion(column) && !is_label(column));
        if let Some(pair) = unknown.iter().find_map(|column| differing(&persons, &column.keys)) {
            return Some(Doubt::TakenForOne(pair));
        }
        if id.names_persons() {
            return None;
        }

        // Another field may be the id, and this one a number that counts the files.
        let is_rival = |column: &&&Column| {
            column.is_whole() && (id.kind != Kind::Person || column.kind == Kind::Person)
        };
        let mut rivals = unknown.iter().filter(is_rival);
        if let Some(pair) = rivals.find_map(|column| differing(&column.keys, &persons)) {
            return Some(Doubt::TakenForTwo(pair));
        }

        let mut occasions = others.iter().filter(|column| is_occasion(column));
        let occasion = occasions.find(|column| column.kind != Kind::Occasion(Occasion::Date))?;
        let all = vec![(); persons.len()];
        match differing(&persons, &occasion.keys) {
            // No one was recorded twice, though there are two sessions or tasks.
            None if id.kind != Kind::Person => {
                differing(&all, &occasion.keys).map(Doubt::TakenForTwo)
            }
            // In `faces_visit_01`, the number may be the person's after all.
            Some(pair) if id.kind == Kind::Word && occasion.width() > 1 => {
                Some(Doubt::TakenForOne(pair))
            }
            _ => None,
        }
    }
}

//! Queries on tables that a lake may not have. The report then leaves their part out.

use serde_json::Value;

use crate::base::error::Result;
use crate::lake::{Lake, sql};

/// The rows of a query, in which `{}` stands for the table; none if the table is not there.
pub fn rows(lake: &Lake, table: &str, query: &str) -> Result<Vec<Value>> {
    if table.is_empty() || lake.store.lacks_folder(table) || !lake.table(table)?.exists() {
        return Ok(Vec::new());
    }

    let quoted = format!("\"{}\"", table.replace('"', ""));
    sql::query(lake, &query.replace("{}", &quoted), None, 1)?.into_json()
}

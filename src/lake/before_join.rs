//! A rule for the query optimiser: sum each subject's rows up before a join, and not after it.
//!
//! The usual query joins millions of feature rows to `subjects`, and groups them by label. With
//! this rule the join sees one row for each subject and group.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, DFSchema, JoinType};
use datafusion::error::Result;
use datafusion::functions_aggregate::expr_fn::{count, max, min, sum};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, Join, LogicalPlan, LogicalPlanBuilder, cast, lit, when,
};
use datafusion::optimizer::optimizer::ApplyOrder;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

/// Columns that many rows share, so that summing up by them leaves few rows.
const SHARED: [&str; 8] =
    ["subject", "recording_id", "session", "task", "channel", "event", "model", "fold"];

#[derive(Debug)]
pub struct SumBeforeJoin;

impl OptimizerRule for SumBeforeJoin {
    fn name(&self) -> &str {
        "sum_before_join"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        if let LogicalPlan::Aggregate(aggregate) = &plan
            && let Some(join) = inner_join(&aggregate.input)
            && let Some(rewritten) = rewrite(aggregate, join)?
        {
            return Ok(Transformed::yes(rewritten));
        }
        Ok(Transformed::no(plan))
    }
}

fn is_column(expression: &Expr) -> bool {
    expression.try_as_col().is_some()
}

/// The join on equal keys alone, of which `plan` is some columns.
fn inner_join(plan: &LogicalPlan) -> Option<&Join> {
    match plan {
        LogicalPlan::Projection(columns) if columns.expr.iter().all(is_column) => {
            inner_join(&columns.input)
        }
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => {
            (join.filter.is_none() && !join.on.is_empty()).then_some(join)
        }
        _ => None,
    }
}

/// Whether it is some rows of one table. A plan that this rule has made is not.
fn is_table(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::TableScan(_) => true,
        LogicalPlan::Filter(_) | LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {
            is_table(plan.inputs()[0])
        }
        _ => false,
    }
}

/// Whether it comes from this side, and cannot fail on a row that the join would have dropped.
fn is_harmless(argument: &Expr, side: &DFSchema) -> bool {
    match argument {
        Expr::Column(column) => side.has_column(column),
        Expr::Literal(..) => true,
        Expr::Cast(cast) => {
            argument.get_type(side).is_ok_and(|to| to == DataType::Float64)
                && cast.expr.get_type(side).is_ok_and(|from| from.is_numeric())
                && is_harmless(&cast.expr, side)
        }
        _ => false,
    }
}

/// The aggregates before the join and after it.
#[derive(Default)]
struct Steps {
    before: Vec<Expr>,
    after: Vec<Expr>,
}

impl Steps {
    /// Returns the column that has the result.
    fn add(&mut self, before: Expr, after: fn(Expr) -> Expr) -> Expr {
        let [part, whole] = ["part", "whole"].map(|step| format!("__{step}_{}", self.before.len()));
        self.before.push(before.alias(&part));
        self.after.push(after(Column::from_name(part).into()).alias(&whole));
        Column::from_name(whole).into()
    }

    /// What gives the value of `aggregate`, if it can be taken in two steps.
    fn split(&mut self, aggregate: &Expr, side: &DFSchema) -> Option<Expr> {
        let Expr::AggregateFunction(AggregateFunction { func, params }) =
            aggregate.clone().unalias()
        else {
            return None;
        };
        let is_plain = !params.distinct && params.filter.is_none() && params.order_by.is_empty();
        let [argument] = <[Expr; 1]>::try_from(params.args).ok()?;
        if !is_plain || !is_harmless(&argument, side) {
            return None;
        }

        match (func.name(), argument.get_type(side).ok()?) {
            ("min", _) => Some(self.add(min(argument), min)),
            ("max", _) => Some(self.add(max(argument), max)),
            ("sum", DataType::Float64) => Some(self.add(sum(argument), sum)),
            ("avg", DataType::Float64) => {
                let total = self.add(sum(argument.clone()), sum);
                Some(total / cast(self.add(count(argument), sum), DataType::Float64))
            }
            ("count", _) => {
                // The column of a count stays one without nulls.
                let total = self.add(count(argument), sum);
                when(total.clone().is_not_null(), total).otherwise(lit(0_i64)).ok()
            }
            _ => None,
        }
    }
}

/// `None` unless the join's first table has all that is summed up, and few groups.
fn rewrite(aggregate: &Aggregate, join: &Join) -> Result<Option<LogicalPlan>> {
    let side = join.left.schema();
    let groups = &aggregate.group_expr;
    if !is_table(&join.left) || groups.is_empty() || !groups.iter().all(is_column) {
        return Ok(None);
    }

    let own_groups = groups.iter().filter(|group| is_harmless(group, side));
    let mut keys: Vec<Expr> = Vec::new();
    for key in join.on.iter().map(|(own, _)| own).chain(own_groups) {
        if !key.try_as_col().is_some_and(|column| SHARED.contains(&column.name())) {
            return Ok(None);
        }
        if !keys.contains(key) {
            keys.push(key.clone());
        }
    }

    let mut steps = Steps::default();
    let mut results = groups.clone();
    let names = aggregate.schema.iter().skip(groups.len());
    for (function, (table, field)) in aggregate.aggr_expr.iter().zip(names) {
        let Some(result) = steps.split(function, side) else { return Ok(None) };
        results.push(result.alias_qualified(table.cloned(), field.name()));
    }

    let summed = Aggregate::try_new(join.left.clone(), keys, steps.before)?;
    let inputs = vec![LogicalPlan::Aggregate(summed), LogicalPlan::clone(&join.right)];
    let join = LogicalPlan::Join(join.clone());
    let joined = join.with_new_exprs(join.expressions(), inputs)?;
    let merged = Aggregate::try_new(Arc::new(joined), groups.clone(), steps.after)?;
    LogicalPlanBuilder::from(LogicalPlan::Aggregate(merged)).project(results)?.build().map(Some)
}

#[cfg(test)]
mod tests {
    use arrow::util::pretty::pretty_format_batches;
    use datafusion::prelude::SessionContext;

    use super::*;
    use crate::lake::block_on;

    /// `b` has two rows in `subjects`, `c` has no values, and `d` and `e` are in one table only.
    const TABLES: [&str; 2] = [
        "CREATE TABLE features (subject TEXT, channel TEXT, window_index INT, power REAL, note TEXT)
         AS VALUES ('a', 'Fz', 0, 1, '1'), ('a', 'Fz', 1, 2, '2'), ('a', NULL, 0, 4, '3'),
           ('b', 'Fz', 0, 8, '4'), ('b', 'Fz', 1, NULL, '5'), ('c', 'Cz', 0, NULL, '6'),
           ('d', 'Fz', 0, 16, 'text'), (NULL, 'Fz', 0, 32, '7')",
        "CREATE TABLE subjects (subject TEXT, label INT, age INT)
         AS VALUES ('a', 1, 20), ('b', 1, 30), ('b', NULL, 40), ('c', 0, 50), ('e', 0, 60)",
    ];

    /// Whether the rule applied, and the columns and rows.
    async fn answer(sql: &str, with_rule: bool) -> (bool, String) {
        let context = SessionContext::new();
        if with_rule {
            context.add_optimizer_rule(Arc::new(SumBeforeJoin));
        }
        for table in TABLES {
            context.sql(table).await.unwrap();
        }

        let query = context.sql(sql).await.unwrap();
        let plan = query.clone().into_optimized_plan().unwrap().to_string();
        let batches = query.collect().await.unwrap();
        let rows = pretty_format_batches(&batches).unwrap();
        (plan.matches("Aggregate:").count() > 1, format!("{}\n{rows}", batches[0].schema()))
    }

    #[test]
    fn answers_are_those_of_the_plain_plan() {
        let joined = "FROM features JOIN subjects USING (subject)";
        let aliased = "FROM features f JOIN subjects s ON s.subject = f.subject WHERE power > 1";
        for (applies, columns, from, groups) in [
            (true, "label, channel, count(*), count(power), avg(power) AS a", joined, "1, 2"),
            (true, "label, sum(power), min(note), max(window_index)", joined, "1"),
            (true, "subject, avg(window_index) / count(*) AS a", joined, "1"),
            (true, "label, avg(power), max(power)", aliased, "1 HAVING count(*) > 0"),
            (false, "label, avg(age), avg(power)", joined, "1"),
            (false, "label, window_index, avg(power)", joined, "1, 2"),
            (false, "label, count(DISTINCT channel), avg(power)", joined, "1"),
            (false, "label, avg(power) FILTER (WHERE age > 25)", joined, "1"),
            (false, "label, sum(CAST(note AS DOUBLE))", joined, "1"),
            (false, "label, stddev(power)", joined, "1"),
            (false, "label, count(*)", "FROM features LEFT JOIN subjects USING (subject)", "1"),
        ] {
            let sql = format!("SELECT {columns} {from} GROUP BY {groups} ORDER BY 1, 2");
            let (_, expected) = block_on(answer(&sql, false));
            assert_eq!(block_on(answer(&sql, true)), (applies, expected), "{sql}");
        }
    }
}

//! From the parser's tree to a [`Select`], resolving names as SQLite does. SQLite has checked the statement before.
//! Whatever is not plainly understood yields `None`.

mod exprs;
mod from;
mod scope;

use sqlite3_parser::ast::{self, CompoundOperator, OneSelect, ResultColumn};
use trawl_model::Collation;

use scope::{CommonTables, Scope};

use super::keys::Keys;
use super::simplify::prune;
use super::{Block, Names, Node, Printer, Select};
use crate::exec::ScratchDb;
use crate::plan::clause;
use crate::plan::expr::Expr;
use crate::plan::lower::{alias_name, without_parentheses};
use crate::plan::select::{OrderTerm, limit_clause, resolve_term};
use crate::plan::source::Source;
use crate::schema::Schema;
use crate::syntax::unquote;

/// Aliases and common tables are expanded at each use, so a short statement could otherwise grow without bound.
const MAX_PARTS: usize = 200_000;
const MAX_TABLES: usize = 400;
const MAX_DEPTH: usize = 48;
/// Stands for the owner of a value where that cannot be found. It does no harm unless something reads it.
const UNKNOWN_OWNER: &str = "<unknown owner>";

pub(in crate::plan) struct Tree {
    pub(in crate::plan) names: Names,
    pub(in crate::plan) select: Select,
    /// Whether owner keys have given it another meaning than its text has.
    pub(in crate::plan) is_paired: bool,
}

struct Binder<'a, 'b> {
    schema: &'a Schema,
    scratch: &'a ScratchDb,
    names: Names,
    keys: Keys,
    /// The innermost last.
    scopes: Vec<Scope<'a, 'b>>,
    common: CommonTables<'a, 'b>,
    parts: usize,
    depth: usize,
}

/// A `SELECT` with what its readers must know.
#[derive(Clone)]
struct Bound {
    /// After the statement's own outputs, it has the owner of each that is a key's value.
    select: Select,
    /// Of the statement's own outputs.
    names: Vec<Option<String>>,
    keys: Vec<Option<usize>>,
}

/// One block, with each output's alias and name.
type Labelled = (Block, Vec<(Option<String>, Option<String>)>);

pub(in crate::plan) fn bind(
    parsed: &ast::Select<'_>,
    sources: &[Source],
    schema: &Schema,
    scratch: &ScratchDb,
) -> Option<Tree> {
    let is_reserved = |source: &Source| {
        source.table.name.to_ascii_lowercase().starts_with("trawl_")
            || source.table.columns.iter().any(|column| is_truth(&column.name))
    };
    let sources = sources.iter().map(|source| source.with_peer().filter(|source| !is_reserved(source)));
    let names = Names { sources: sources.collect::<Option<_>>()?, columns: Vec::new(), items: 0 };
    let (keys, scopes, common) = Default::default();
    let mut binder = Binder { schema, scratch, names, keys, scopes, common, parts: 0, depth: 0 };
    let bound = binder.select(parsed)?;
    let mut select = binder.with_owners_of(bound, &[])?;
    for block in &mut select.blocks {
        binder.common.inline_single_uses(block);
        prune(block);
    }
    (!select.all_parts().any(|part| *part == Expr::constant(UNKNOWN_OWNER))).then_some(())?;
    Some(Tree { names: binder.names, select, is_paired: binder.keys.have_met })
}

impl Bound {
    /// The output that has the owner of this one.
    fn owner_output(&self, at: usize) -> usize {
        self.names.len() + self.keys[..at].iter().flatten().count()
    }
}

impl<'a, 'b> Binder<'a, 'b> {
    fn count_parts(&mut self, more: usize) -> Option<()> {
        self.parts += more;
        (self.parts <= MAX_PARTS && self.names.items <= MAX_TABLES).then_some(())
    }

    fn select(&mut self, select: &'a ast::Select<'b>) -> Option<Bound> {
        self.depth += 1;
        (self.depth <= MAX_DEPTH).then_some(())?;
        let (recursion, outer) =
            (self.common.take_recursion(), self.common.enter(select.with.as_ref(), self.scopes.len()));
        let compounds = select.body.compounds.as_deref().unwrap_or_default();
        let is_single = compounds.is_empty() && matches!(select.body.select, OneSelect::Select { .. });
        let (mut whole, labels) = match &select.body.select {
            OneSelect::Values(rows) if compounds.is_empty() => (self.values(rows)?, Vec::new()),
            first => {
                let (block, labels) =
                    self.block(first, select.order_by.filter(|_| is_single).unwrap_or_default())?;
                (Select::from(if is_single { block } else { self.arm(block)? }), labels)
            }
        };
        let name = |at: usize| {
            labels.get(at).map_or_else(|| Some(super::print::derived_column(at)), |(_, name)| name.clone())
        };
        let names: Vec<Option<String>> = (0..whole.width()).map(name).collect();
        let first = recursion
            .filter(|_| !is_single)
            .map(|number| (number, self.with_owners(whole.clone(), names.clone())));
        first.iter().for_each(|(number, first)| self.common.set_shape(*number, first));
        let mut labels = vec![labels];
        for compound in compounds {
            let (block, more) = self.block(&compound.select, &[])?;
            let block = self.arm(block)?;
            whole = self.extended(whole, operator(compound.operator), block)?;
            labels.push(more);
        }
        let limit = select.limit.map_or(Some(None), |limit| self.limit(limit).map(Some))?;
        if is_single {
            whole.blocks[0].limit = limit;
        } else {
            let order = select.order_by.unwrap_or_default().iter().map(|term| compound_order(term, &labels));
            whole.tail =
                clause("ORDER BY", order.collect::<Option<Vec<_>>>()?) + &limit_clause(limit.as_ref());
        }
        self.common.leave(outer);
        self.depth -= 1;
        let bound = self.with_owners(whole, names);
        first
            .is_none_or(|(number, first)| !self.common.has_recursed(number) || bound.keys == first.keys)
            .then_some(bound)
    }

    /// Its own `DISTINCT` keeps owners apart whether or not the compound does.
    fn arm(&mut self, block: Block) -> Option<Block> {
        let has_key = block.distinct && block.outputs.iter().any(|output| self.keys.of(output).is_some());
        if has_key { self.enclosed(block.into()) } else { Some(block) }
    }

    /// If the new block takes the key from a column, the earlier ones still compare their values of it as such.
    fn extended(&mut self, mut whole: Select, operator: &'static str, block: Block) -> Option<Select> {
        let is_lost = |(key, output): (&Option<usize>, &Expr)| {
            key.is_some()
                && *output != Expr::constant("NULL")
                && self.keys.of(output).map(|own| own.key) != *key
        };
        if whole.removes_duplicates() && self.keys.of_outputs(&whole).iter().zip(&block.outputs).any(is_lost)
        {
            whole = self.enclosed(whole)?.into();
        }
        whole.operators.as_mut()?.push(operator);
        whole.blocks.push(block);
        Some(whole)
    }

    /// One block that gives its rows.
    fn enclosed(&mut self, select: Select) -> Option<Block> {
        let (names, all) = (vec![None; select.width()], Vec::from_iter(0..select.width()));
        let bound = self.with_owners(select, names);
        self.projected(bound, &all)?.blocks.pop()
    }

    fn with_owners(&mut self, mut select: Select, names: Vec<Option<String>>) -> Bound {
        let keys = self.keys.of_outputs(&select);
        self.keys.append_owners(&mut select, (0..keys.len()).filter(|at| keys[*at].is_some()));
        Bound { select, names, keys }
    }

    /// The statement's own outputs, followed by the owners of just these.
    fn with_owners_of(&mut self, bound: Bound, outputs: &[usize]) -> Option<Select> {
        let kept: Vec<usize> =
            (0..bound.names.len()).chain(outputs.iter().map(|at| bound.owner_output(*at))).collect();
        if bound.select.removes_duplicates() && kept.len() < bound.select.width() {
            return self.projected(bound, &kept);
        }
        let mut select = bound.select;
        for block in &mut select.blocks {
            block.outputs = kept.iter().map(|at| block.outputs[*at].clone()).collect();
        }
        Some(select)
    }

    /// SQLite keeps the order of a derived table that is all that a block reads.
    fn projected(&mut self, bound: Bound, outputs: &[usize]) -> Option<Select> {
        let (item, _) = self.derived(bound, super::Derivation::Inline)?;
        Some(Block::of(outputs.iter().map(|at| Expr::Column(item.columns[*at])).collect(), [item]).into())
    }

    fn values(&mut self, rows: &'a [impl AsRef<[ast::Expr<'b>]>]) -> Option<Select> {
        let blocks = rows.iter().map(|row| Some(Block::of(self.exprs(row.as_ref())?, [])));
        Some(Select { blocks: blocks.collect::<Option<_>>()?, operators: None, tail: String::new() })
    }

    fn block(&mut self, core: &'a OneSelect<'b>, order_by: &'a [ast::SortedColumn<'b>]) -> Option<Labelled> {
        let OneSelect::Select { distinctness, columns, from, where_clause, group_by, having, window_clause } =
            core
        else {
            let OneSelect::Values(rows) = core else { return None };
            let select = self.values(rows)?;
            let block =
                if let Some(row) = select.only_block() { row.clone() } else { self.enclosed(select)? };
            return Some((block, Vec::new()));
        };
        let mut block =
            Block { distinct: *distinctness == Some(ast::Distinctness::Distinct), ..Block::default() };
        let (scope, constraints) = self.tables(from.as_ref(), &mut block)?;
        self.scopes.push(Scope { windows: window_clause.unwrap_or_default(), ..scope });
        let labels = self.outputs(columns, &mut block)?;
        let aliases: Vec<Option<String>> = labels.iter().map(|(alias, _)| alias.clone()).collect();
        self.scopes.last_mut()?.aliases = aliases
            .iter()
            .zip(&block.outputs)
            .filter_map(|(alias, expr)| Some((alias.clone()?, expr.clone())))
            .collect();
        self.join(&mut block, constraints)?;
        if let Some(filter) = where_clause {
            block.filter.extend(self.expr(filter)?.into_conjuncts());
        }
        for term in group_by.unwrap_or_default() {
            let (term, _) = resolve_term(term, &mut |term| self.expr(term), &block.outputs, &[])?;
            block.group_by.push(term);
        }
        block.group_by.extend(self.keys.owners(&block.group_by));
        block.having = having.map_or(Some(None), |having| self.expr(having).map(Some))?;
        for term in order_by {
            let (expr, output) =
                resolve_term(&term.expr, &mut |term| self.expr(term), &block.outputs, &aliases)?;
            block.order_by.push(OrderTerm::new(
                term,
                output.map_or(expr, |_| Expr::constant("NULL")),
                output,
            ));
        }
        self.scopes.pop();
        let has_misplaced_aggregate = block.lower_exprs().any(Expr::has_aggregate);
        (!has_misplaced_aggregate).then_some((block, labels))
    }

    fn outputs(
        &mut self,
        columns: &'a [ResultColumn<'b>],
        block: &mut Block,
    ) -> Option<Vec<(Option<String>, Option<String>)>> {
        let mut labels = Vec::new();
        for column in columns {
            let table = match column {
                ResultColumn::Expr(expr, alias) => {
                    let alias = alias.as_ref().map(alias_name);
                    alias.as_ref().is_none_or(|alias| !is_truth(alias)).then_some(())?;
                    labels.push((alias.clone(), alias.or_else(|| column_name(expr))));
                    block.outputs.push(self.expr(expr)?);
                    continue;
                }
                ResultColumn::Star => None,
                ResultColumn::TableStar(table) => Some(unquote(table.0)),
            };
            for (name, column) in self.scopes.last()?.expand(table.as_deref())? {
                labels.push((name.clone(), name));
                block.outputs.push(Expr::Column(column));
            }
        }
        self.count_parts(labels.len()).map(|()| labels)
    }

    fn limit(&mut self, limit: &'a ast::Limit<'b>) -> Option<(String, String)> {
        let mut constant = |expr: &'a ast::Expr<'b>| {
            let is_constant = |expr: &Expr| {
                !expr.is_volatile() && expr.all_items().next().is_none() && !expr.is_correlated()
            };
            self.expr(expr).filter(is_constant).map(|expr| expr.sql(&Printer::new(&self.names)))
        };
        Some((constant(&limit.expr)?, limit.offset.as_ref().map_or_else(|| Some("0".to_owned()), constant)?))
    }
}

fn is_truth(name: &str) -> bool {
    name.to_ascii_lowercase().parse::<bool>().is_ok()
}

fn operator(operator: CompoundOperator) -> &'static str {
    match operator {
        CompoundOperator::Union => "UNION",
        CompoundOperator::UnionAll => "UNION ALL",
        CompoundOperator::Except => "EXCEPT",
        CompoundOperator::Intersect => "INTERSECT",
    }
}

/// What a derived table calls an output without an alias. Other expressions go by their text, which the parser drops.
fn column_name(expr: &ast::Expr<'_>) -> Option<String> {
    match without_parentheses(expr) {
        ast::Expr::Collate(inner, _) => column_name(inner),
        ast::Expr::Id(name) => Some(unquote(name.0)),
        ast::Expr::Qualified(_, name) | ast::Expr::DoublyQualified(_, _, name) => Some(unquote(name.0)),
        _ => None,
    }
}

/// A term of a compound's `ORDER BY`, as an ordinal.
fn compound_order(
    term: &ast::SortedColumn<'_>,
    labels: &[Vec<(Option<String>, Option<String>)>],
) -> Option<String> {
    let (core, collation) = match without_parentheses(&term.expr) {
        ast::Expr::Collate(core, name) => {
            (*core, format!(" COLLATE {}", Collation::from_name(&unquote(name))?.name()))
        }
        core => (core, String::new()),
    };
    let ordinal = match core {
        ast::Expr::Literal(ast::Literal::Numeric(digits)) => digits.parse::<usize>().ok()?,
        // Only SQLite can tell which output a name means that several have, or that the first block lacks.
        ast::Expr::Id(name) => {
            let is_it = |label: &Option<String>| {
                label.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(&unquote(name.0)))
            };
            let first = labels.first()?;
            let mut named = (1..).zip(first).filter(|(_, (_, name))| is_it(name)).map(|(ordinal, _)| ordinal);
            named.next().filter(|_| named.next().is_none())?
        }
        _ => return None,
    };
    Some(format!("{ordinal}{collation}{}", OrderTerm::new(term, Expr::constant("NULL"), None).direction()))
}

//! Binds a `FROM`: its tables, and how they are joined.

use sqlite3_parser::ast::{self, JoinConstraint, JoinType, SelectTable};
use trawl_model::{Affinity, Column};

use super::scope::{Field, Scope, is_named};
use super::{Binder, Bound, is_truth};
use crate::plan::expr::Expr;
use crate::plan::filters::items_of;
use crate::plan::tree::keys::Keyed;
use crate::plan::tree::print::derived_column;
use crate::plan::tree::{Block, Derivation, Item, Join, Node, Relation, Typing};
use crate::syntax::unquote;

/// The `ON` of each table. It may read tables that come later, and the outputs' aliases.
pub(super) type Constraints<'a, 'b> = Vec<Option<&'a ast::Expr<'b>>>;
type Named = (Item, Vec<Field>);

impl<'a, 'b> Binder<'a, 'b> {
    pub(super) fn tables(
        &mut self,
        from: Option<&'a ast::FromClause<'b>>,
        block: &mut Block,
    ) -> Option<(Scope<'a, 'b>, Constraints<'a, 'b>)> {
        let (mut scope, mut constraints) = (Scope::default(), Vec::new());
        for joined in from.into_iter().flat_map(items_of) {
            let (mut item, mut fields) = self.table(joined.table, &mut scope)?;
            if let Some(name) = joined.name() {
                // SQLite lets a qualified name choose among tables of one name, and `*` then takes some twice.
                let is_taken = scope.fields.iter().any(|field| is_named(field.table.as_ref(), &name));
                (!is_taken && !fields.iter().any(|field| field.is_nested)).then_some(())?;
                fields.iter_mut().for_each(|field| field.table = Some(name.clone()));
            }
            item.join = match (joined.join.contains(JoinType::LEFT), joined.join.contains(JoinType::RIGHT)) {
                (false, false) => Join::Inner,
                (true, false) => Join::Left,
                (false, true) => Join::Right,
                (true, true) => Join::Full,
            };
            let shared: Vec<String> = match joined.constraint {
                Some(JoinConstraint::Using(names)) => names.iter().map(|name| unquote(name.0)).collect(),
                _ if joined.join.contains(JoinType::NATURAL) => common_names(&scope.fields, &fields)?,
                _ => Vec::new(),
            };
            for name in shared {
                let own = fields
                    .iter_mut()
                    .find(|field| is_named(field.name.as_ref(), &name) && !field.is_merged)?;
                let equality =
                    Expr::infix(Expr::Column(scope.column(None, &name)?), "=", Expr::Column(own.column));
                item.on.extend(self.keys.paired(equality).into_conjuncts());
                own.is_merged = true;
            }
            scope.fields.extend(fields);
            constraints.push(joined.on());
            block.from.push(item);
        }
        // With a right or full join, the bare name of a merged column is a mixture of the tables' columns.
        (!block.has_right_join() || !scope.fields.iter().any(|field| field.is_merged))
            .then_some((scope, constraints))
    }

    pub(super) fn join(&mut self, block: &mut Block, constraints: Constraints<'a, 'b>) -> Option<()> {
        for (item, constraint) in block.from.iter_mut().zip(constraints) {
            if let Some(constraint) = constraint {
                item.on.extend(self.expr(constraint)?.into_conjuncts());
            }
        }
        if let [left, right, later @ ..] = &mut block.from[..]
            && right.join == Join::Right
            && later.iter().all(|item| matches!(item.join, Join::Inner | Join::Left))
            && [&left, &right].iter().all(|item| !matches!(item.relation, Relation::Function(..)))
        {
            (left.join, left.on, right.join) = (Join::Left, std::mem::take(&mut right.on), Join::Inner);
            std::mem::swap(left, right);
        }
        if !block.has_right_join() {
            let inner = block.from.iter_mut().filter(|item| item.join == Join::Inner);
            block.filter.extend(inner.flat_map(|item| std::mem::take(&mut item.on)));
        }
        Some(())
    }

    /// Only a function's arguments can see the `earlier` tables.
    fn table(&mut self, table: &'a SelectTable<'b>, earlier: &mut Scope<'a, 'b>) -> Option<Named> {
        self.count_parts(1)?;
        match table {
            SelectTable::Table(name, ..) => self.named_table(name),
            SelectTable::Select(select, _) => {
                let bound = self.select(select)?;
                self.derived(bound, Derivation::Inline)
            }
            SelectTable::Sub(from, _) => self.nested_join(from),
            SelectTable::TableCall(name, arguments, _) => {
                self.scopes.push(std::mem::take(earlier));
                let arguments = self.exprs(arguments.unwrap_or_default())?;
                *earlier = self.scopes.pop()?;
                self.function(&unquote(name.name.0), arguments)
            }
        }
    }

    pub(super) fn named_table(&mut self, name: &ast::QualifiedName<'b>) -> Option<Named> {
        let table = unquote(name.name.0);
        match self.common.find(&table).filter(|_| name.db_name.is_none()) {
            Some((clause, common)) => self.common_table(clause, common),
            None => self.network_table(&table),
        }
    }

    fn network_table(&mut self, name: &str) -> Option<Named> {
        let at = self.names.sources.iter().position(|source| source.table.is_named(name))?;
        let (source, mut item) = (self.names.sources[at].clone(), self.names.item(Relation::Network(at)));
        let mut fields = Vec::new();
        for (at, column) in source.table.columns.iter().enumerate() {
            let id = self.names.add_column(&mut item, column.clone(), Typing::Typed(column.affinity));
            fields.push(field(Some(column.name.clone()), id, at >= source.visible_columns().len()));
        }
        let peer = self.names.peer_of(&item)?;
        for (column, key) in item.columns.iter().zip(source.keys(self.schema)) {
            key.into_iter().for_each(|key| {
                self.keys.declare(Expr::Column(*column), Keyed::of_table(key, *column, peer))
            });
        }
        self.count_parts(fields.len()).map(|()| (item, fields))
    }

    /// Each use gets a tree of its own.
    fn common_table(&mut self, clause: usize, table: &'a ast::CommonTableExpr<'b>) -> Option<Named> {
        let renamed = |bound: Bound| match table.columns {
            Some(columns) => Bound {
                names: columns.iter().map(|column| Some(unquote(column.col_name.0))).collect(),
                ..bound
            },
            None => bound,
        };
        if let Some((number, shape)) = self.common.recurse(table) {
            let (item, fields) = self.derived(renamed(shape?), Derivation::Recursive(number))?;
            return Some((Item { relation: Relation::Recursion(number), ..item }, fields));
        }
        let (hidden, scopes) = self.common.open(clause, table);
        // SQLite would let it see the tables around the place of use.
        let (has_inner_scopes, bound) = (self.scopes.len() > scopes, renamed(self.select(table.select)?));
        (!has_inner_scopes || !bound.select.is_correlated()).then_some(())?;
        let (number, is_volatile) = (self.common.note_use(table), bound.select.is_volatile());
        let is_determinate = !bound.select.removes_duplicates()
            && bound.select.all_blocks().iter().all(|block| block.is_projection() && !block.distinct)
            && bound.select.tail.is_empty();
        let derivation = match self.common.close(hidden) {
            _ if is_volatile && self.common.is_reused(number) => return None,
            Some(number) => Derivation::Recursive(number),
            None if table.materialized == ast::Materialized::No || (is_determinate && !is_volatile) => {
                Derivation::Inline
            }
            None if bound.select.is_correlated() && self.common.is_reused(number) => return None,
            None => Derivation::Materialized(number),
        };
        self.derived(bound, derivation)
    }

    pub(super) fn derived(&mut self, bound: Bound, derivation: Derivation) -> Option<Named> {
        let mut item = self.names.item(Relation::Recursion(0));
        for (at, output) in bound.select.blocks[0].outputs.iter().enumerate() {
            let is_recursive = matches!(derivation, Derivation::Recursive(_));
            let typing =
                if is_recursive { Typing::Unknown } else { self.names.output_typing(&bound.select, at) };
            let (affinity, collation) = (output.affinity(&self.names), output.collation(&self.names)?);
            self.names.add_column(
                &mut item,
                Column { name: derived_column(at), affinity, collation },
                typing,
            );
        }
        for (at, key) in bound.keys.iter().enumerate().filter_map(|(at, key)| Some((at, (*key)?))) {
            let owner = Expr::Column(item.columns[bound.owner_output(at)]);
            self.keys.declare(Expr::Column(item.columns[at]), Keyed { key, owner });
        }
        (!bound.names.iter().flatten().any(|name| is_truth(name))).then_some(())?;
        let fields = bound
            .names
            .into_iter()
            .zip(&item.columns)
            .map(|(name, column)| field(name, *column, false))
            .collect();
        Some((Item { relation: Relation::Derived(Box::new(bound.select), derivation), ..item }, fields))
    }

    /// A join in parentheses is a derived table whose columns keep their tables' names.
    fn nested_join(&mut self, from: &'a ast::FromClause<'b>) -> Option<Named> {
        let mut block = Block::default();
        let (scope, constraints) = self.tables(Some(from), &mut block)?;
        self.scopes.push(scope);
        self.join(&mut block, constraints)?;
        let inner = self.scopes.pop()?.fields;
        block.outputs = inner.iter().map(|field| Expr::Column(field.column)).collect();
        let bound = self.with_owners(block.into(), vec![None; inner.len()]);
        let (item, _) = self.derived(bound, Derivation::Inline)?;
        let outer = inner.into_iter().zip(&item.columns).map(|(field, &column)| Field {
            column,
            is_nested: true,
            ..field
        });
        let fields = outer.collect();
        Some((item, fields))
    }

    fn function(&mut self, name: &str, arguments: Vec<Expr>) -> Option<Named> {
        let mut item = self.names.item(Relation::Function(name.to_owned(), arguments));
        let add = |(name, is_hidden): (String, bool)| {
            let column =
                self.names.add_column(&mut item, Column::new(&name, Affinity::Blob), Typing::Unknown);
            field(Some(name), column, is_hidden)
        };
        let fields = self.scratch.columns_of(name)?.into_iter().map(add).collect();
        Some((item, fields))
    }
}

fn field(name: Option<String>, column: usize, is_hidden: bool) -> Field {
    Field { table: None, name, column, is_hidden, is_merged: false, is_nested: false }
}

/// Those that `NATURAL` joins on.
fn common_names(earlier: &[Field], own: &[Field]) -> Option<Vec<String>> {
    let names = |fields: &[Field]| {
        let visible = fields.iter().filter(|field| !field.is_hidden && !field.is_merged);
        visible.map(|field| Some(field.name.as_ref()?.to_ascii_lowercase())).collect::<Option<Vec<_>>>()
    };
    let (earlier, mut own) = (names(earlier)?, names(own)?);
    own.retain(|name| earlier.contains(name));
    Some(own)
}

//! From a tree back to SQL. Equal trees give equal text, whatever their numbers.

use std::cell::RefCell;

use trawl_model::Column;

use super::{Block, Derivation, Item, Join, Names, Relation, Select};
use crate::plan::clause;
use crate::plan::expr::{Aggregate, Columns, Expr, Operator, SubqueryKind};
use crate::plan::select::limit_clause;
use crate::syntax::{RESULT_PREFIX, quote_name};

pub(in crate::plan) struct Printer<'a> {
    names: &'a Names,
    /// Whether a view is spelled out over its table, which is all that an owner has.
    expands_views: bool,
    /// The ids of the tables, in the order of their aliases.
    aliases: RefCell<Vec<usize>>,
}

pub(in crate::plan) fn stored_name(table: usize) -> String {
    format!("{RESULT_PREFIX}{}", table + 1)
}

/// Of a derived table. These are the names that `VALUES` gives.
pub(super) fn derived_column(at: usize) -> String {
    format!("column{}", at + 1)
}

impl Columns for Printer<'_> {
    fn at(&self, at: usize) -> &Column {
        self.names.at(at)
    }

    fn name(&self, at: usize) -> String {
        format!("{}.{}", self.alias(self.names.columns[at].item), quote_name(&self.at(at).name))
    }

    fn nested(&self, expr: &Expr) -> String {
        match expr {
            Expr::Aggregate(aggregate) => self.aggregate(aggregate.function.name(), aggregate),
            Expr::Apply(Operator::Subquery(kind, select), operand) => {
                let operand: String = operand.iter().map(|operand| operand.operand_sql(self)).collect();
                let word = match kind {
                    SubqueryKind::Scalar => "",
                    SubqueryKind::Exists => "EXISTS ",
                    SubqueryKind::In => " IN ",
                    SubqueryKind::NotIn => " NOT IN ",
                };
                format!("{operand}{word}({})", self.select(select))
            }
            other => other.sql(self),
        }
    }
}

impl<'a> Printer<'a> {
    pub(in crate::plan) fn new(names: &'a Names) -> Self {
        Self { names, expands_views: false, aliases: RefCell::default() }
    }

    pub(in crate::plan) fn expanding_views(names: &'a Names) -> Self {
        Self { expands_views: true, ..Self::new(names) }
    }

    pub(in crate::plan) fn select(&self, select: &Select) -> String {
        self.compound(select, false)
    }

    pub(in crate::plan) fn block(&self, block: &Block) -> String {
        self.named_block(block, false)
    }

    fn aggregate(&self, name: &str, Aggregate { argument, distinct, filter, .. }: &Aggregate) -> String {
        let argument = argument.as_ref().map_or_else(|| "*".to_owned(), |argument| argument.sql(self));
        let filter: String =
            filter.iter().map(|filter| format!(" FILTER (WHERE {})", filter.sql(self))).collect();
        format!("{name}({}{argument}){filter}", if *distinct { "DISTINCT " } else { "" })
    }

    fn alias(&self, item: usize) -> String {
        let mut aliases = self.aliases.borrow_mut();
        let at = aliases.iter().position(|known| *known == item).unwrap_or_else(|| {
            aliases.push(item);
            aliases.len() - 1
        });
        format!("t{}", at + 1)
    }

    fn compound(&self, select: &Select, names_columns: bool) -> String {
        let Some(operators) = &select.operators else {
            let row = |block: &Block| format!("({})", self.list(&block.outputs));
            return format!("VALUES {}", select.blocks.iter().map(row).collect::<Vec<_>>().join(", "));
        };
        let mut sql = self.named_block(&select.blocks[0], names_columns);
        for (operator, block) in operators.iter().zip(&select.blocks[1..]) {
            sql += &format!(" {operator} {}", self.block(block));
        }
        sql + &select.tail
    }

    fn named_block(&self, block: &Block, names_columns: bool) -> String {
        // A recursion that is read first need not come to an end.
        let is_ordered = matches!(
            block.from.first(),
            Some(Item { relation: Relation::Derived(_, Derivation::Recursive(_)), .. })
        );
        let word = |(at, item): (usize, &Item)| match item.join {
            _ if at == 0 => "FROM",
            Join::Inner if is_ordered => "CROSS JOIN",
            Join::Inner => "JOIN",
            Join::Left => "LEFT JOIN",
            Join::Right => "RIGHT JOIN",
            Join::Full => "FULL JOIN",
        };
        let from: String = block.from.iter().enumerate().map(|item| self.item(item.1, word(item))).collect();
        let output = |(at, output): (usize, &Expr)| match output.sql(self) {
            sql if names_columns => format!("{sql} AS {}", derived_column(at)),
            sql => sql,
        };
        let order = block.order_by.iter().map(|term| {
            term.output.map_or_else(|| self.term(&term.expr), |at| (at + 1).to_string()) + term.direction()
        });
        format!(
            "SELECT {}{}{from}{}{}{}{}{}",
            if block.distinct { "DISTINCT " } else { "" },
            block.outputs.iter().enumerate().map(output).collect::<Vec<_>>().join(", "),
            self.conjunction("WHERE", &block.filter),
            clause("GROUP BY", block.group_by.iter().map(|term| self.term(term))),
            self.conjunction("HAVING", block.having.as_slice()),
            clause("ORDER BY", order),
            limit_clause(block.limit.as_ref()),
        )
    }

    /// A constant integer would be taken for an ordinal.
    fn term(&self, term: &Expr) -> String {
        let may_be_integer = |part: &Expr| {
            matches!(part, Expr::Constant(_) | Expr::Apply(Operator::Prefix(_) | Operator::Collate(_), _))
        };
        let sql = term.sql(self);
        if term.parts().all(may_be_integer) { format!("coalesce({sql}, NULL)") } else { sql }
    }

    fn item(&self, item: &Item, word: &str) -> String {
        let relation = match &item.relation {
            Relation::Network(source) => match &self.names.sources[*source] {
                source if let Some(view) = source.view.as_ref().filter(|_| self.expands_views) => {
                    format!("({})", view.select(true))
                }
                source => quote_name(&source.table.name),
            },
            Relation::Stored(table) | Relation::Restricted(table) => stored_name(*table),
            Relation::Derived(select, Derivation::Inline) => format!("({})", self.compound(select, true)),
            Relation::Derived(select, Derivation::Materialized(_)) => {
                format!(
                    "(WITH trawl_once AS MATERIALIZED ({}) SELECT * FROM trawl_once)",
                    self.compound(select, true)
                )
            }
            Relation::Derived(select, Derivation::Recursive(number)) => {
                let (name, select) = (recursive_name(*number), self.compound(select, true));
                format!("(WITH RECURSIVE {name} AS ({select}) SELECT * FROM {name})")
            }
            Relation::Recursion(number) => recursive_name(*number),
            Relation::Function(name, arguments) => format!("{}({})", quote_name(name), self.list(arguments)),
        };
        format!(" {word} {relation} AS {}{}", self.alias(item.id), self.conjunction("ON", &item.on))
    }

    fn conjunction(&self, keyword: &str, terms: &[Expr]) -> String {
        let is_loose = |term: &Expr| term.as_infix("OR").is_some();
        let terms =
            terms.iter().map(|term| if is_loose(term) { term.operand_sql(self) } else { term.sql(self) });
        terms
            .reduce(|all, term| format!("{all} AND {term}"))
            .map_or_else(String::new, |all| format!(" {keyword} {all}"))
    }

    fn list(&self, exprs: &[Expr]) -> String {
        exprs.iter().map(|expr| expr.sql(self)).collect::<Vec<_>>().join(", ")
    }
}

fn recursive_name(number: usize) -> String {
    format!("trawl_recursive{number}")
}

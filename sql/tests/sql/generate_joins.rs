//! Random joins and subqueries, each with what it means on one database.
//!
//! Every relation has the same columns. The one database also has `kp`, the key `k` paired with its owner. A statement is
//! written once for both: `{ours|theirs}` marks where they differ.

use rand::RngExt;
use rand::seq::IndexedRandom;
use trawl_model::Random;

pub(crate) const COLUMNS: &str = "id INTEGER, k INTEGER, n INTEGER, r REAL, s TEXT COLLATE NOCASE, t TEXT, x";
pub(crate) const TABLES: [&str; 4] = ["a", "b", "c", "d"];
/// Their `k` is one owner key.
pub(crate) const KEYED: [&str; 2] = ["a", "b"];
/// Equal values of these are identical, so it does not matter which of them stands for a group.
const EXACT: [&str; 5] = ["k", "k", "n", "t", "_peer"];

pub(crate) struct Generator {
    pub(crate) random: Random,
    pub(crate) has_key: bool,
    aliases: usize,
    /// Set if the answer may have any of several values that compare as equal.
    is_loose: bool,
}

pub(crate) struct Statement {
    pub(crate) ours: String,
    pub(crate) theirs: String,
    pub(crate) is_ordered: bool,
    pub(crate) is_loose: bool,
}

#[derive(Clone)]
struct Relation {
    alias: String,
    is_keyed: bool,
}

impl Relation {
    fn column(&self, name: &str) -> String {
        format!("{}.{name}", self.alias)
    }

    /// Where its values meet one another.
    fn paired(&self, name: &str) -> String {
        if name == "k" && self.is_keyed { format!("{0}.k{{|p}}", self.alias) } else { self.column(name) }
    }
}

impl Generator {
    pub(crate) fn new(random: Random, has_key: bool) -> Self {
        Self { random, has_key, aliases: 0, is_loose: false }
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.random).unwrap().clone()
    }

    fn chance(&mut self, percent: u32) -> bool {
        self.random.random_ratio(percent, 100)
    }

    pub(crate) fn row(&mut self, id: usize, key_may_be_null: bool) -> String {
        let key =
            if key_may_be_null && self.chance(15) { "NULL" } else { self.pick(&["1", "2", "3", "4", "5"]) };
        let n = self.pick(&["NULL", "0", "1", "1", "2", "3", "4"]);
        let r = self.pick(&["NULL", "0.5", "1", "2", "2.25", "-3"]);
        let s = self.pick(&["NULL", "'u'", "'U'", "'v'", "'V'", "'1'", "'2'"]);
        let t = self.pick(&["NULL", "'u'", "'U'", "'v'", "'1'", "'2'", "'02'", "'1.0'", "'p1'"]);
        let x = self.pick(&["NULL", "1", "1.0", "2", "'1'", "'2'", "'u'", "x'75'"]);
        format!("{id}, {key}, {n}, {r}, {s}, {t}, {x}")
    }

    pub(crate) fn statement(&mut self) -> Statement {
        (self.aliases, self.is_loose) = (0, false);
        let (sql, width) = match self.random.random_range(0..12) {
            0 => self.compound(),
            1 => {
                let (body, is_keyed) = self.derived_body(1);
                let [w1, w2] = ["w1", "w2"].map(|alias| Relation { alias: alias.to_owned(), is_keyed });
                (
                    format!(
                        "WITH w AS ({body}) SELECT w1.n, w2.t, count(*) FROM w w1 JOIN w w2 ON {} GROUP BY 1, 2",
                        self.link(&w1, &w2)
                    ),
                    3,
                )
            }
            _ => self.select(),
        };
        let is_ordered = !self.is_loose && self.chance(30);
        let order = (1..=width)
            .map(|at| format!("{at}{}", self.pick(&["", " DESC", " NULLS LAST"])))
            .collect::<Vec<_>>()
            .join(", ");
        let sql = if is_ordered {
            format!("{sql} ORDER BY {order} LIMIT {}", self.pick(&["3", "5 OFFSET 2", "1, 4", "-1"]))
        } else {
            sql
        };
        let side = |at: usize| {
            let parts = sql.split(['{', '}']).enumerate();
            parts
                .map(|(place, part)| if place % 2 == 1 { part.split('|').nth(at).unwrap() } else { part })
                .collect()
        };
        Statement { ours: side(0), theirs: side(1), is_ordered, is_loose: self.is_loose }
    }

    fn select(&mut self) -> (String, usize) {
        let (from, scope) = self.from(2, &[], 3);
        let outputs: Vec<String> = match self.random.random_range(0..10) {
            0..3 => {
                let values = [self.value(&scope, 2), self.value(&scope, 1), self.any_column(&scope)];
                self.is_loose = true;
                return (format!("SELECT {}{from}", values.join(", ")), 3);
            }
            3 => vec![self.exact(&scope), self.exact(&scope), self.pick(&scope).column("id")],
            4 => {
                let (one, name, other) =
                    (self.pick(&scope), self.pick(&EXACT), self.pick(&scope).column("n"));
                let (plain, paired) = (one.column(name), one.paired(name));
                return (
                    format!(
                        "SELECT {{DISTINCT|}} {plain}, {other}{from} {{|GROUP BY }}{}",
                        theirs_only(&format!("{paired}, {other}"))
                    ),
                    2,
                );
            }
            5 => vec![self.pick(&scope).column("id"), self.window(&scope)],
            6 => (0..3).map(|_| self.aggregate(&scope)).collect(),
            _ => {
                let (mut outputs, mut keys) = (Vec::new(), Vec::new());
                for _ in 0..self.random.random_range(1..3) {
                    let (one, name) =
                        (self.pick(&scope), self.pick(&["k", "k", "n", "t", "_peer", "s", "x", "id"]));
                    let is_computed = name == "n" && self.chance(40);
                    self.is_loose |= matches!(name, "s" | "x");
                    outputs.push(if is_computed {
                        format!("coalesce({}, 1) % 2", one.column(name))
                    } else {
                        one.column(name)
                    });
                    keys.push(if is_computed { outputs.last().unwrap().clone() } else { one.paired(name) });
                }
                outputs.extend([self.aggregate(&scope), self.aggregate(&scope)]);
                let having = match self.random.random_range(0..6) {
                    0 => format!(" HAVING {} > 1", self.aggregate(&scope)),
                    1 => format!(" HAVING count(*) <= {}", self.scalar(&[], 0)),
                    _ => String::new(),
                };
                return (
                    format!("SELECT {}{from} GROUP BY {}{having}", outputs.join(", "), keys.join(", ")),
                    outputs.len(),
                );
            }
        };
        (format!("SELECT {}{from}", outputs.join(", ")), outputs.len())
    }

    fn compound(&mut self) -> (String, usize) {
        let ((left, first), (right, second)) = (self.from(1, &[], 2), self.from(1, &[], 2));
        let (one, other, operator) = (
            self.pick(&first),
            self.pick(&second),
            self.pick(&["UNION", "UNION ALL", "EXCEPT", "INTERSECT"]),
        );
        let arm = |own: &Relation, from: &str| {
            let pair = if one.is_keyed && other.is_keyed {
                theirs_only(&format!(", {}", own.paired("k")))
            } else {
                String::new()
            };
            format!("SELECT {} AS k, {} AS t{pair}{from}", own.column("k"), own.column("t"))
        };
        (format!("{{|SELECT k, t FROM (}}{} {operator} {}{{|)}}", arm(&one, &left), arm(&other, &right)), 2)
    }

    /// A `FROM` and a `WHERE`, and their relations.
    fn from(&mut self, depth: u32, outer: &[Relation], most: usize) -> (String, Vec<Relation>) {
        let (mut sql, first) = self.relation(depth);
        let (mut scope, mut filter) = (vec![first], Vec::new());
        while scope.len() < most && self.chance(if outer.is_empty() { 60 } else { 25 }) {
            let (mut text, next) = self.relation(depth);
            let (earlier, mut added) = (self.pick(&scope), vec![next.clone()]);
            if self.chance(6) {
                let (more, inner) = self.relation(0);
                text = format!(
                    "({text} {} {more} ON {})",
                    self.pick(&["JOIN", "LEFT JOIN"]),
                    self.link(&next, &inner)
                );
                added.push(inner);
            }
            let mut on = self.link(&earlier, &next);
            scope.extend(added);
            if self.chance(30) {
                on = format!(
                    "{on} AND {}",
                    self.condition(&scope, depth.min(1) * u32::from(self.aliases.is_multiple_of(3)))
                );
            }
            sql += &match self.pick(&[
                "JOIN",
                "JOIN",
                ",",
                "LEFT JOIN",
                "LEFT JOIN",
                "LEFT JOIN",
                "JOIN",
                "RIGHT JOIN",
                "FULL JOIN",
            ]) {
                "," => (filter.push(on), format!(", {text}")).1,
                join => format!(" {join} {text} ON {on}"),
            };
        }
        if !outer.is_empty() && self.chance(75) {
            let (own, other) = (self.pick(&scope), self.pick(outer));
            filter.push(self.link(&own, &other));
        }
        let visible = if self.chance(30) { [&scope[..], outer].concat() } else { scope.clone() };
        while self.chance(45) {
            filter.push(self.condition(&visible, depth));
        }
        (
            format!(" FROM {sql}{}{}", if filter.is_empty() { "" } else { " WHERE " }, filter.join(" AND ")),
            scope,
        )
    }

    fn relation(&mut self, depth: u32) -> (String, Relation) {
        let (text, is_keyed) = if depth > 0 && self.chance(22) {
            let (body, is_keyed) = self.derived_body(depth - 1);
            (format!("({body})"), is_keyed)
        } else {
            let table = self.pick(&["a", "a", "a", "b", "b", "b", "c", "c", "d"]);
            (table.to_owned(), self.has_key && KEYED.contains(&table))
        };
        self.aliases += 1;
        let alias = format!("r{}", self.aliases);
        (format!("{text} {alias}"), Relation { alias, is_keyed })
    }

    /// Also says whether its `k` is the key.
    fn derived_body(&mut self, depth: u32) -> (String, bool) {
        let (from, scope) = self.from(depth, &[], 2);
        let (one, other) = (self.pick(&scope), self.pick(&scope));
        let (o, p) = (&one.alias, &other.alias);
        let key = format!("{o}.k AS k{}", theirs_only(&format!(", {} AS kp", one.paired("k"))));
        let plain = |n: &str| {
            format!(
                "SELECT {o}.id AS id, {key}, {n} AS n, {p}.r AS r, {p}.s AS s, {o}.t AS t, {p}.x AS x, {o}._peer AS _peer{from}"
            )
        };
        let sql = match self.random.random_range(0..9) {
            0..3 => plain(&self.exact_number(&scope)),
            3 => plain(&self.window(&scope)),
            4 => {
                let all = format!("{o}.id, {o}.t, {o}.k, {o}._peer, {p}.id, {p}.n, {p}.r, lower({p}.s)");
                let body = format!(
                    "SELECT {o}.id AS id, {key}, {p}.n AS n, {p}.r AS r, lower({p}.s) AS s, {o}.t AS t, NULL AS x, {o}._peer AS _peer{from}"
                );
                format!("{body} ORDER BY {all}{} LIMIT 6", theirs_only(&format!(", {}", one.paired("k"))))
            }
            5 => {
                let columns = if one.is_keyed {
                    "id, k{|, kp}, n, r, s, t, x, _peer"
                } else {
                    "id, k{|, k}, n, r, s, t, x, _peer"
                };
                let table = if one.is_keyed { "b" } else { "c" };
                format!("{} UNION ALL SELECT {columns} FROM {table} WHERE n > 1", plain(&other.column("n")))
            }
            6 => format!(
                "SELECT DISTINCT {p}.n AS id, {key}, {p}.n + 1 AS n, 0.5 AS r, {o}.t AS s, {o}.t AS t, 1 AS x, 'p0' AS _peer{from}"
            ),
            _ => {
                let keys = self.pick(&[
                    &["k"][..],
                    &["k"],
                    &["k", "_peer"],
                    &["_peer"],
                    &["t"],
                    &["t", "_peer"],
                    &[],
                ]);
                let column = |name: &str, otherwise: &str| {
                    if keys.contains(&name) { one.column(name) } else { format!("{otherwise}({o}.{name})") }
                };
                let key = if keys.contains(&"k") { key } else { format!("max({o}.n) AS k") };
                let terms: Vec<String> = keys.iter().map(|name| one.paired(name)).collect();
                let sql = format!(
                    "SELECT min({o}.id) AS id, {key}, count({p}.n) AS n, total({p}.r) AS r, lower(min({p}.s)) AS s, {} AS t, sum({p}.n) AS x, \
                     {} AS _peer{from}{}{}{}",
                    column("t", "max"),
                    column("_peer", "min"),
                    if keys.is_empty() { "" } else { " GROUP BY " },
                    terms.join(", "),
                    self.pick(&["", "", " HAVING count(*) > 1"]),
                );
                return (sql, one.is_keyed && keys.contains(&"k"));
            }
        };
        (sql, one.is_keyed)
    }

    fn keys(a: &Relation, b: &Relation) -> (String, String) {
        if a.is_keyed && b.is_keyed { (a.paired("k"), b.paired("k")) } else { (a.column("k"), b.column("k")) }
    }

    fn link(&mut self, a: &Relation, b: &Relation) -> String {
        let (a, b) = if self.chance(50) { (a, b) } else { (b, a) };
        let ((x, y), peers) = (Self::keys(a, b), format!("{} = {}", a.column("_peer"), b.column("_peer")));
        let names = ["n", "n", "id", "r", "s", "t", "x"];
        match self.random.random_range(0..16) {
            0..5 => format!("{x} = {y}"),
            5 => format!("{x} {} {y}", self.pick(&["IS", "<>"])),
            6 | 7 => format!("{} = {} AND {peers}", a.column("n"), b.column("n")),
            8 => self.pick(&[peers, format!("{} = {}", a.column("_peer"), b.column("t"))]),
            9 => format!("{} = {} + 1", a.column(self.pick(&["n", "t"])), b.column("n")),
            10 => format!("{} < {}", a.column("k"), b.column("k")),
            11 => format!(
                "({x} = {y} AND {} = 1 OR {x} = {y} AND {} > 1 AND {} < 3)",
                a.column("n"),
                a.column("n"),
                b.column("n")
            ),
            12 => format!("({x}, {}) = ({y}, {})", a.column("n"), b.column("n")),
            13 => format!("{0}.{2} = {1}.{2}", a.alias, b.alias, self.pick(&names)),
            _ => format!("{} = {}", a.column(self.pick(&names)), b.column(self.pick(&names))),
        }
    }

    fn condition(&mut self, scope: &[Relation], depth: u32) -> String {
        let (one, not) = (self.pick(scope), self.pick(&["", "NOT "]));
        match self.random.random_range(0..if depth == 0 { 7 } else { 14 }) {
            0 | 1 => format!(
                "{} {} {}",
                self.any_column(scope),
                self.pick(&["=", ">", "<=", "<>"]),
                self.pick(&["1", "2", "'1'", "'u'"])
            ),
            2 => format!("{} IS {not}NULL", self.any_column(scope)),
            3 => format!("{} {not}IN ({})", one.column("_peer"), self.pick(&["'p0'", "'p1', 'p2'"])),
            4 => format!("{} BETWEEN 1 AND 3", one.column(self.pick(&["k", "n"]))),
            5 => format!("({} OR {})", self.condition(scope, depth), self.condition(scope, 0)),
            6 => format!("{not}({})", self.link(&one, &scope[0])),
            7 | 8 => format!("{not}EXISTS (SELECT *{})", self.from(depth - 1, scope, 2).0),
            9..12 => {
                let outer = if self.chance(25) { scope } else { &[] };
                let (from, inner) = self.from(depth - 1, outer, 2);
                let other = self.pick(&inner);
                let (x, y) = Self::keys(&one, &other);
                match self.random.random_range(0..6) {
                    0 | 1 => format!("{x} {not}IN (SELECT {y}{from})"),
                    2 => format!(
                        "({x}, {}) {not}IN (SELECT {y}, {}{from})",
                        one.column("n"),
                        other.column("n")
                    ),
                    3 => format!(
                        "{x} {not}IN (SELECT {y}{from} GROUP BY {} HAVING count(*) > 1)",
                        if x.contains('{') || !other.is_keyed { y.clone() } else { other.paired("k") }
                    ),
                    _ => format!(
                        "{} {not}IN (SELECT {}{from})",
                        one.column(self.pick(&["n", "s", "t", "x", "r"])),
                        self.any_value(&inner)
                    ),
                }
            }
            _ => format!(
                "{} {} {}",
                one.column(self.pick(&["n", "r", "t"])),
                self.pick(&["=", ">", "<"]),
                self.scalar(scope, depth - 1)
            ),
        }
    }

    fn scalar(&mut self, outer: &[Relation], depth: u32) -> String {
        let outer = if self.chance(60) { outer } else { &[] };
        let (from, scope) = self.from(depth, outer, 2);
        match self.random.random_range(0..6) {
            0 => format!(
                "(SELECT {}{from} ORDER BY 1 DESC LIMIT 1)",
                self.pick(&scope).column(self.pick(&["n", "t"]))
            ),
            1 => format!("(SELECT count(*){from} HAVING count(*) > 1)"),
            _ => format!("(SELECT {}{from})", self.aggregate(&scope)),
        }
    }

    fn aggregate(&mut self, scope: &[Relation]) -> String {
        let (one, other) = (self.pick(scope), self.pick(scope));
        match self.random.random_range(0..14) {
            0..3 => "count(*)".to_owned(),
            3 => format!("count({})", self.any_column(scope)),
            4 | 5 => format!(
                "{}({})",
                self.pick(&["sum", "avg", "total"]),
                one.column(self.pick(&["n", "r", "id"]))
            ),
            6 | 7 => format!("{}({})", self.pick(&["min", "max"]), self.exact(scope)),
            8 | 9 => format!("count(DISTINCT {})", one.paired(self.pick(&["k", "k", "s", "x", "_peer"]))),
            10 => format!("sum(coalesce({}, 1) * {})", one.column("n"), other.column("r")),
            11 => format!("sum({}) FILTER (WHERE {} > 1)", one.column("id"), other.column("n")),
            12 => format!("sum({} IS NULL)", one.column("id")),
            _ => format!("length(group_concat({}))", one.column("t")),
        }
    }

    fn window(&mut self, scope: &[Relation]) -> String {
        let (one, other, name) = (self.pick(scope), self.pick(scope), self.pick(&EXACT));
        let function =
            self.pick(&["count(*)".to_owned(), "rank()".to_owned(), format!("sum({})", other.column("n"))]);
        format!("{function} OVER (PARTITION BY {} ORDER BY {})", one.paired(name), other.column("r"))
    }

    fn value(&mut self, scope: &[Relation], depth: u32) -> String {
        match self.random.random_range(0..6) {
            0 => self.scalar(scope, depth - 1),
            1 => format!("({})", self.condition(scope, depth)),
            _ => self.any_value(scope),
        }
    }

    /// Never a bare key.
    fn any_value(&mut self, scope: &[Relation]) -> String {
        let column = self.pick(scope).column(self.pick(&["n", "r", "s", "t", "x"]));
        self.pick(&[
            "#",
            "#",
            "#",
            "+#",
            "# + 0",
            "lower(#)",
            "CAST(# AS TEXT)",
            "CAST(# AS NUMERIC)",
            "# COLLATE NOCASE",
        ])
        .replace('#', &column)
    }

    fn exact_number(&mut self, scope: &[Relation]) -> String {
        let column = self.pick(scope).column("n");
        self.pick(&["#", "#", "# + 1", "coalesce(#, 2)", "CAST(# AS INTEGER)", "1"]).replace('#', &column)
    }

    fn exact(&mut self, scope: &[Relation]) -> String {
        self.pick(scope).column(self.pick(&EXACT))
    }

    fn any_column(&mut self, scope: &[Relation]) -> String {
        self.pick(scope).column(self.pick(&["id", "k", "n", "r", "s", "t", "x"]))
    }
}

fn theirs_only(sql: &str) -> String {
    format!("{{|{}}}", sql.replace("{|p}", "p"))
}

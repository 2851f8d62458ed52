//! What SQLite's functions take and give.

use sqlite3_parser::ast::{Expr, FrameBound, FrameMode, FunctionTail, Literal, Over, Window};

use super::Kind::*;
use super::expressions::numeric;
use super::{Inference, Inferred, Kind, unquote};

/// Names; the kinds of the arguments, of which the last holds for any further ones; and the result's.
const FUNCTIONS: [(&str, &[Kind], Kind); 20] = [
    ("count length octet_length instr unicode random grouping row_number rank dense_rank", &[], Integer),
    ("json_array_length json_valid", &[], Integer),
    ("like glob", &[Text], Boolean),
    ("ntile", &[Integer], Integer),
    ("sign", &[Number], Integer),
    (
        "avg total percent_rank cume_dist sqrt exp ln log log2 log10 pow power pi mod degrees radians",
        &[Number],
        Real,
    ),
    ("sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh", &[Number], Real),
    ("round", &[Number, Integer], Real),
    ("substr substring", &[Null, Integer], Text),
    (
        "lower upper trim ltrim rtrim replace printf format group_concat string_agg concat concat_ws",
        &[],
        Text,
    ),
    ("hex quote typeof json json_array json_object json_group_array json_group_object json_type", &[], Text),
    ("char", &[Integer], Text),
    ("zeroblob randomblob", &[Integer], Blob),
    ("unhex", &[], Blob),
    ("date", &[TimeValue, Text], Date),
    ("time", &[TimeValue, Text], Time),
    ("datetime", &[TimeValue, Text], Timestamp),
    ("julianday", &[TimeValue, Text], Real),
    ("strftime", &[Text, TimeValue, Text], Text),
    ("timediff", &[TimeValue], Text),
];

/// The arguments of which one becomes the result.
pub(super) fn passed_on<'e, 'b>(name: &str, arguments: &'e [Expr<'b>]) -> Vec<&'e Expr<'b>> {
    let is_passed: fn(usize, usize) -> bool = match unquote(name).to_ascii_lowercase().as_str() {
        "min" | "max" | "coalesce" | "ifnull" | "nullif" => |_, _| true,
        "first_value" | "last_value" | "nth_value" | "likely" | "unlikely" | "likelihood" => |at, _| at == 0,
        "lag" | "lead" => |at, _| at != 1,
        "iif" | "if" => |at, count| at % 2 == 1 || at + 1 == count,
        _ => return Vec::new(),
    };
    arguments.iter().enumerate().filter(|(at, _)| is_passed(*at, arguments.len())).map(|(_, a)| a).collect()
}

/// The lower-case name and the arguments of a call that has no further clauses.
pub(super) fn call<'b>(expr: &Expr<'b>) -> Option<(String, &'b [Expr<'b>])> {
    let Expr::FunctionCall { name, args, filter_over: None, order_by: None, .. } = expr else { return None };
    Some((unquote(name.0).to_ascii_lowercase(), args.unwrap_or_default()))
}

pub(super) fn string(expr: &Expr<'_>) -> Option<String> {
    if let Expr::Literal(Literal::String(quoted)) = expr { Some(unquote(quoted)) } else { None }
}

impl Inference<'_> {
    pub(super) fn call(&mut self, name: &str, arguments: &[Expr<'_>]) -> Inferred {
        let (passed, name) = (passed_on(name, arguments), unquote(name).to_ascii_lowercase());
        self.check_call(&name, arguments);
        if !passed.is_empty() {
            let kind = if name == "iif" || name == "if" { Boolean } else { Integer };
            // Both lists are in the order of the statement.
            let mut next = passed.iter().peekable();
            let others =
                arguments.iter().filter(|one| next.next_if(|next| std::ptr::eq(**next, *one)).is_none());
            others.for_each(|other| self.argument(other, kind));
            return self.common(&passed);
        }
        if let ("sum" | "abs" | "ceil" | "ceiling" | "floor" | "trunc", [argument]) =
            (name.as_str(), arguments)
        {
            self.expect(argument, &Number.into());
            return numeric(self.infer(argument).kind).into();
        }
        let known = FUNCTIONS.iter().find(|(names, ..)| names.split(' ').any(|known| known == name));
        let (takes, gives): (&[Kind], Kind) =
            match (name.as_str(), arguments.first().and_then(string).as_deref()) {
                ("unixepoch", _) => {
                    let has_fraction = |modifier: &Expr<'_>| match modifier {
                        Expr::Variable(_) => arguments.len() > 1,
                        other => string(other).is_some_and(|text| text.to_lowercase().starts_with("subsec")),
                    };
                    (&[TimeValue, Text], if arguments.iter().any(has_fraction) { Number } else { Integer })
                }
                ("strftime", Some("%F" | "%Y-%m-%d")) => (&[Text, TimeValue, Text], Date),
                _ => known.map_or((&[], Mixed), |(_, takes, gives)| (takes, *gives)),
            };
        for (at, argument) in arguments.iter().enumerate() {
            self.argument(argument, takes.get(at).or(takes.last()).copied().unwrap_or_default());
        }
        gives.into()
    }

    pub(super) fn function_tail(&mut self, tail: &FunctionTail<'_>) {
        tail.filter_clause.into_iter().for_each(|filter| self.condition(filter));
        if let Some(Over::Window(window)) = tail.over_clause {
            self.window(window);
        }
    }

    pub(super) fn window(&mut self, window: &Window<'_>) {
        window.partition_by.unwrap_or_default().iter().for_each(|term| drop(self.infer(term)));
        self.sort_terms(window.order_by.unwrap_or_default());
        let Some(frame) = &window.frame_clause else { return };
        for bound in [&frame.start].into_iter().chain(&frame.end) {
            if let FrameBound::Preceding(distance) | FrameBound::Following(distance) = bound {
                self.argument(distance, if frame.mode == FrameMode::Range { Number } else { Integer });
            }
        }
    }
}

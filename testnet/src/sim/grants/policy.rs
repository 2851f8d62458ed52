//! What an owner has granted, and the marks by which its values are known wherever they turn up.

use rand::RngExt;
use trawl_model::{PeerId, Random};
use trawl_sql::{Grant, Grantee, Restriction, Restrictions};

pub(super) const TABLE: &str = "sales";
const MARK_BYTES: usize = 6;

/// `None` for an open table. The oracle reads this, and the product the [`Restrictions`] made from it.
#[derive(Clone, Debug, Default)]
pub(super) struct Policy(Option<Vec<Permission>>);

#[derive(Clone, Copy, Debug)]
struct Permission {
    /// `None` for all.
    reader: Option<usize>,
    has_notes: bool,
    has_hidden_rows: bool,
}

/// Whose value it is, and of what kind.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Mark {
    pub(super) owner: usize,
    pub(super) is_note: bool,
    pub(super) is_hidden: bool,
}

impl Policy {
    pub(super) fn draw(peers: usize, random: &mut Random) -> Self {
        let (is_open, count) = (random.random_bool(0.2), random.random_range(0..peers));
        let permission = |_| Permission {
            reader: random.random_bool(0.93).then(|| random.random_range(0..peers)),
            has_notes: random.random_bool(0.7),
            has_hidden_rows: random.random_bool(0.7),
        };
        Self((!is_open).then(|| (0..count).map(permission).collect()))
    }

    /// Whether the reader may have such a value of the owner's.
    pub(super) fn shows(&self, reader: usize, Mark { owner, is_note, is_hidden }: Mark) -> bool {
        let shows = |given: &Permission| {
            given.reader.is_none_or(|named| named == reader)
                && (given.has_notes || !is_note)
                && (given.has_hidden_rows || !is_hidden)
        };
        reader == owner || self.0.as_ref().is_none_or(|permissions| permissions.iter().any(shows))
    }

    pub(super) fn restrictions(&self, id: impl Fn(usize) -> PeerId) -> Restrictions {
        let grant = |given: &Permission| Grant {
            grantee: given.reader.map_or(Grantee::All, |peer| Grantee::Member {
                name: format!("p{peer}"),
                id: Some(id(peer)),
            }),
            columns: (!given.has_notes).then(|| vec!["id".to_owned(), "code".to_owned()]),
            filter: (!given.has_hidden_rows).then(|| "NOT is_hidden".to_owned()),
        };
        let restriction = |all: &Vec<Permission>| Restriction {
            table: TABLE.to_owned(),
            grants: all.iter().map(grant).collect(),
        };
        self.0.iter().map(restriction).collect()
    }
}

impl Mark {
    /// It sorts by the number.
    pub(super) fn value(self, number: usize) -> String {
        let Self { owner, is_note, is_hidden } = self;
        format!(
            "{number:04}~~{owner:x}{}{}~",
            if is_note { 'n' } else { 'c' },
            if is_hidden { 'h' } else { 'o' }
        )
    }

    pub(super) fn all_in(bytes: &[u8]) -> impl Iterator<Item = Self> {
        bytes.windows(MARK_BYTES).filter_map(|window| {
            let [b'~', b'~', owner, column @ (b'n' | b'c'), row @ (b'h' | b'o'), b'~'] = *window else {
                return None;
            };
            Some(Self {
                owner: char::from(owner).to_digit(16)? as usize,
                is_note: column == b'n',
                is_hidden: row == b'h',
            })
        })
    }
}

//! Which owner keys are suggested.

use trawl_sql::{IdProbe, IdProfile, KeyCandidates, KeyColumn, OwnerKey};

use crate::fleet::{Fleet, deadline};

/// The numbers from 1 to 300, as `i`.
const NUMBERS: &str = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 300)";

/// Each key's columns, with its reason.
fn advise(fleet: &Fleet) -> Vec<(String, String)> {
    let profile = |probe: &IdProbe| {
        let mut all = IdProfile::default();
        for owner in &fleet.owners {
            let tables = owner.table_names(&deadline()).unwrap();
            all.merge(IdProfile::read(owner, &tables, probe, &deadline()).unwrap());
        }
        all
    };
    let candidates = KeyCandidates::new(&fleet.schema, &profile(&IdProbe::default()));
    let advice = candidates.advise(&fleet.schema, &profile(candidates.probe()));
    let names = |key: &OwnerKey| key.columns.iter().map(KeyColumn::to_string).collect::<Vec<_>>().join(" ");
    advice.into_iter().map(|advice| (names(&advice.key), advice.reason)).collect()
}

fn keys(scripts: &[String]) -> Vec<String> {
    advise(&Fleet::new(scripts)).into_iter().map(|(columns, _)| columns).collect()
}

/// A table with 300 rows.
fn table(definition: &str, values: &str) -> String {
    let name = definition.split('(').next().unwrap();
    format!("CREATE TABLE {definition}; {NUMBERS} INSERT INTO {name} SELECT {values} FROM n;")
}

#[test]
fn one_owners_constraints_speak_for_all_and_only_of_shared_tables() {
    let declared = table("sales(nr INTEGER PRIMARY KEY)", "i")
        + &table("private(id INTEGER PRIMARY KEY, x REFERENCES sales)", "i, i")
        + &table("lines(receipt REFERENCES SALES, secret REFERENCES private)", "i / 2 + 1, i");
    let imported = table("sales(nr INTEGER)", "i + 100") + &table("lines(receipt, secret)", "i + 100, i");
    let mut fleet = Fleet::new(&[declared, imported]);
    let reason = "sales.nr is a primary key, and owners use the same values; \
                  lines.receipt is a foreign key to it, and finds its ids at the same owner";
    assert_eq!(advise(&fleet), [("sales.nr lines.receipt".to_owned(), reason.to_owned())]);

    let column = |(table, column): (&str, &str)| KeyColumn { table: table.into(), column: column.into() };
    for (declared, remaining) in [(&[("sales", "nr")][..], 1), (&[("lines", "receipt"), ("sales", "nr")], 0)]
    {
        fleet.schema =
            fleet.schema.with_keys([OwnerKey { columns: declared.iter().copied().map(column).collect() }]);
        assert_eq!(advise(&fleet).len(), remaining);
    }
}

#[test]
fn names_stand_in_for_constraints_if_the_values_agree() {
    let shop = table("categories(id TEXT)", "'c' || i")
        + &table("sales(SaleID INTEGER, category_id TEXT)", "i, 'c' || (i % 7 + 1)")
        + &table("lines(sale_id INTEGER, old_sale_id INTEGER)", "i / 2 + 1, i + 5000")
        + &table("visits(id INTEGER)", "i / 2")
        + &table("tills(id INTEGER)", "i")
        + &table("odd(id INTEGER PRIMARY KEY, _peer)", "i, i");
    assert_eq!(
        keys(&[shop.clone(), shop]),
        ["categories.id sales.category_id", "sales.SaleID lines.sale_id", "tills.id"]
    );
}

#[test]
fn unique_ids_get_a_key_only_if_related_rows_lie_together() {
    let shop = |own: u32, lines: u32| {
        table("orders(o_orderkey INTEGER)", &format!("2 * i + {own}"))
            + &table("lineitem(l_orderkey INTEGER)", &format!("2 * i + iif(i = 7, {lines}, {own})"))
    };
    let together = advise(&Fleet::new(&[shop(0, 0), shop(1, 1)]));
    assert!(
        matches!(&together[..], [(key, why)] if key == "orders.o_orderkey lineitem.l_orderkey" && why.contains("only the cost"))
    );
    assert_eq!(keys(&[shop(0, 1), shop(1, 1)]), [""; 0]);
}

#[test]
fn ids_that_other_owners_refer_to_get_no_key() {
    let (office, shop) = (table("products(id INTEGER PRIMARY KEY)", "i"), table("lines(product_id)", "i"));
    assert_eq!(keys(&[office.clone() + &shop, shop.clone()]), [""; 0]);
    assert_eq!(keys(&[office.clone(), office, shop]), [""; 0]);
}

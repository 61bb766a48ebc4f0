//! The steps of each protocol as a stacked bar, quickest first.

use ringsum_measure::svg::Element;
use ringsum_measure::{Row, Steps};

const TITLE: &str = "Nanoseconds a value, 32 clients, one thread. Ringsum is in bold.";
/// From Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [&str; 5] = ["#999999", "#0072b2", "#e69f00", "#56b4e9", "#d55e00"];
const LEFT: f64 = 150.0;
const LONGEST: f64 = 540.0;
const TOP: f64 = 64.0;
const PITCH: f64 = 26.0;

pub fn svg(rows: &[Row]) -> String {
    let mut rows: Vec<&Row> = rows.iter().collect();
    rows.sort_by(|a, b| a.ns_per_value.total().total_cmp(&b.ns_per_value.total()));
    let scale = rows.last().map_or(1.0, |slowest| LONGEST / slowest.ns_per_value.total());
    let mut chart = Element::picture(750.0, TOP + PITCH * rows.len() as f64 + 8.0, TITLE);
    chart.add(Element::text(LEFT, 20.0, TITLE));
    let mut x = LEFT;
    for (name, colour) in Steps::NAMES.into_iter().zip(COLOURS) {
        chart.add(bar(x, 32.0, 12.0, colour));
        chart.add(Element::text(x + 17.0, 46.0, name));
        x += 36.0 + 6.5 * name.len() as f64;
    }
    for (index, row) in rows.into_iter().enumerate() {
        let y = TOP + PITCH * index as f64;
        let is_ours = crate::protocol::SETS.iter().any(|(name, _)| *name == row.name);
        let weight = if is_ours { "bold" } else { "normal" };
        let label = |x, words: &str| Element::text(x, y + 14.0, words).set("font-weight", weight);
        chart.add(label(LEFT - 8.0, &row.name).set("text-anchor", "end"));
        let mut x = LEFT;
        for (ns, colour) in row.ns_per_value.to_array().into_iter().zip(COLOURS) {
            chart.add(bar(x, y, ns * scale, colour));
            x += ns * scale;
        }
        chart.add(label(x + 6.0, &format!("{:.0}", row.ns_per_value.total())));
    }
    chart.to_string()
}

fn bar(x: f64, y: f64, width: f64, colour: &str) -> Element {
    Element::rect(x, y, width, 18.0).set("fill", colour)
}

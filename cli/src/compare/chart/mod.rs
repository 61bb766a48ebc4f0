//! An SVG of the region where CKKS needs a smaller modulus than BFV, as in the paper's appendix C.

mod svg;

use super::{Comparison, Protocol};
use svg::{Element, Point};

const TITLE: &str = "Where CKKS needs a smaller modulus than BFV";
const INK: &str = "#222";

/// The plot's edges in pixels.
const LEFT: f64 = 64.0;
const RIGHT: f64 = 696.0;
const TOP: f64 = 72.0;
const BOTTOM: f64 = 456.0;

/// The axes' ends in bits: `log2 t`, and `log2 1/ε`. No boundary is steeper than 2.
const MOST_T: u32 = 128;
const MOST_PRECISION: u32 = 256;

fn x(t_bits: f64) -> f64 {
    LEFT + (RIGHT - LEFT) * t_bits / f64::from(MOST_T)
}

fn y(precision_bits: f64) -> f64 {
    BOTTOM - (BOTTOM - TOP) * precision_bits / f64::from(MOST_PRECISION)
}

struct Colours {
    line: &'static str,
    fill: &'static str,
}

fn colours(protocol: Protocol) -> Colours {
    match protocol {
        Protocol::Paper => Colours { line: "#0b5fa5", fill: "#d3e6f6" },
        Protocol::Baseline => Colours { line: "#b85c00", fill: "#fbd9b0" },
        Protocol::Ringsum => Colours { line: "#17734a", fill: "#d5ecdf" },
    }
}

impl Comparison {
    /// The chart, as an SVG document.
    pub fn chart(&self) -> String {
        let mut chart = Element::picture(720.0, 510.0, TITLE).set("fill", INK);
        chart.add(Element::text(LEFT, 30.0, TITLE).set("font-size", 17).set("font-weight", "bold"));
        let reading =
            format!("{} clients. CKKS wins below each line, and BFV above it.", self.clients);
        chart.add(Element::text(LEFT, 52.0, reading));
        self.regions(&mut chart);
        axes(&mut chart);

        let bits = f64::from(self.precision_bits);
        let (x, y) = (x(bits), y(bits));
        chart.add(Element::dot(Point { x, y }));
        // The label keeps inside the plot.
        let (label_x, anchor) = if bits < 96.0 { (x + 9.0, "start") } else { (x - 9.0, "end") };
        let label_y = (y + 16.0).min(BOTTOM - 4.0);
        let label = Element::text(label_x, label_y, format!("this round: {bits} bits"));
        chart.add(label.set("text-anchor", anchor));
        chart.to_string()
    }

    /// Each region lies within the one before, so they are painted in that order.
    fn regions(&self, chart: &mut Element) {
        let order = [Protocol::Paper, Protocol::Baseline, Protocol::Ringsum];
        let rows = order.iter().filter_map(|&p| self.rows.iter().find(|row| row.protocol == p));
        for (index, row) in rows.enumerate() {
            let noise = row.noise_bits.exp2();
            let point = |t_bits: f64| {
                let precision = row.protocol.break_even(noise, t_bits.exp2()).max(1.0).log2();
                Point { x: x(t_bits), y: y(precision) }
            };
            let boundary: Vec<_> = (0..=MOST_T).map(f64::from).map(point).collect();
            let corners = [&boundary[..], &[Point { x: RIGHT, y: BOTTOM }]].concat();
            let Colours { line, fill } = colours(row.protocol);
            chart.add(Element::area(&corners, fill));
            chart.add(Element::line(&boundary, line).set("stroke-width", 2));

            let (key_x, key_y) = (LEFT + 16.0, TOP + 14.0 + 22.0 * index as f64);
            let key = format!("{}: {:.1} bits of noise", row.protocol.label(), row.noise_bits);
            chart
                .add(Element::rect(key_x, key_y, 22.0, 13.0).set("fill", fill).set("stroke", line));
            chart.add(Element::text(key_x + 30.0, key_y + 11.0, key));
        }
    }
}

fn axes(chart: &mut Element) {
    let corners = [(LEFT, TOP), (LEFT, BOTTOM), (RIGHT, BOTTOM)].map(|(x, y)| Point { x, y });
    chart.add(Element::line(&corners, INK));
    for bits in (0..=MOST_T).step_by(16) {
        let x = x(bits.into());
        chart.add(Element::line(&[Point { x, y: BOTTOM }, Point { x, y: BOTTOM + 5.0 }], INK));
        chart.add(Element::text(x, BOTTOM + 20.0, bits).set("text-anchor", "middle"));
    }
    for bits in (0..=MOST_PRECISION).step_by(32) {
        let y = y(bits.into());
        chart.add(Element::line(&[Point { x: LEFT, y }, Point { x: LEFT - 5.0, y }], INK));
        chart.add(Element::text(LEFT - 9.0, y + 4.0, bits).set("text-anchor", "end"));
    }
    let across = Element::text((LEFT + RIGHT) / 2.0, 498.0, "BFV precision, log₂ t");
    chart.add(across.set("text-anchor", "middle"));
    let upright = format!("translate(20 {}) rotate(-90)", (TOP + BOTTOM) / 2.0);
    let up = Element::text(0.0, 0.0, "CKKS precision, log₂ 1/ε").set("transform", upright);
    chart.add(up.set("text-anchor", "middle"));
}

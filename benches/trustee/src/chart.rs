//! Accuracy against `ε`, on a logarithmic axis, under a line for no noise.

use ringsum_measure::svg::{self, Element};

use crate::digits::{DELTA, Point};

const TITLE: &str = "Held-out digits read right";
const LEFT: f64 = 60.0;
const RIGHT: f64 = 600.0;
const TOP: f64 = 40.0;
const BOTTOM: f64 = 300.0;
const CURVE: &str = "#0072b2";

pub fn svg(points: &[Point]) -> String {
    let noisy: Vec<_> =
        points.iter().filter_map(|point| Some((point.epsilon?, point.accuracy))).collect();
    let [least, most] =
        [noisy.first(), noisy.last()].map(|point| point.map_or(1.0, |point| point.0).ln());
    let x = |epsilon: f64| {
        LEFT + 20.0 + (RIGHT - LEFT - 40.0) * (epsilon.ln() - least) / (most - least)
    };
    let y = |accuracy: f64| BOTTOM - (BOTTOM - TOP) * accuracy / 100.0;
    let level = |accuracy: f64, colour| {
        Element::line(&[LEFT, RIGHT].map(|x| svg::Point { x, y: y(accuracy) }), colour)
    };

    let mut chart = Element::picture(630.0, 350.0, TITLE);
    chart.add(Element::text(LEFT, 22.0, TITLE));
    let axis = format!("ε over the whole training, at δ = {DELTA:e}");
    chart.add(centred((LEFT + RIGHT) / 2.0, BOTTOM + 40.0, axis));
    for percent in [0.0, 25.0, 50.0, 75.0, 100.0] {
        chart.add(level(percent, "#dddddd"));
        let label = Element::text(LEFT - 8.0, y(percent) + 4.0, format!("{percent}%"));
        chart.add(label.set("text-anchor", "end"));
    }
    for &Point { accuracy, .. } in points.iter().filter(|point| point.epsilon.is_none()) {
        chart.add(level(accuracy, "#d55e00").set("stroke-width", 2).set("stroke-dasharray", "6 4"));
        chart.add(Element::text(
            LEFT + 4.0,
            y(accuracy) + 16.0,
            format!("no noise: {accuracy:.1}%"),
        ));
    }
    let place = |&(epsilon, accuracy): &(f64, f64)| svg::Point { x: x(epsilon), y: y(accuracy) };
    let curve: Vec<_> = noisy.iter().map(place).collect();
    chart.add(Element::line(&curve, CURVE).set("stroke-width", 2));
    for (&(epsilon, accuracy), at) in noisy.iter().zip(curve) {
        chart.add(Element::dot(at).set("fill", CURVE));
        chart.add(centred(at.x + 6.0, at.y + 22.0, format!("{accuracy:.1}%")));
        chart.add(centred(at.x, BOTTOM + 18.0, ((epsilon * 100.0).round() / 100.0).to_string()));
    }
    chart.to_string()
}

fn centred(x: f64, y: f64, words: String) -> Element {
    Element::text(x, y, words).set("text-anchor", "middle")
}

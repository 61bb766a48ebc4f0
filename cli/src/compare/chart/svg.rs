//! Just enough SVG for the project's charts. The benchmarks include this file too.

use std::fmt::{self, Display};

/// A place in a picture, in pixels from its top left corner.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    /// To the right.
    pub x: f64,
    /// Downwards.
    pub y: f64,
}

/// A picture, or a part of one. It displays as its markup.
#[derive(Debug)]
pub struct Element {
    name: &'static str,
    attributes: String,
    content: String,
}

impl Element {
    /// A white picture with nothing in it. The title is for readers who cannot see it.
    pub fn picture(width: f64, height: f64, title: &str) -> Self {
        let mut picture = Self::new("svg", "\n")
            .set("xmlns", "http://www.w3.org/2000/svg")
            .set("width", width)
            .set("height", height)
            .set("viewBox", format_args!("0 0 {width} {height}"))
            .set("font-family", "sans-serif")
            .set("font-size", 13);
        picture.add(Self::new("title", title));
        picture.add(Self::rect(0.0, 0.0, width, height).set("fill", "#fff"));
        picture
    }

    /// Words whose baseline starts at `x` and `y`.
    pub fn text(x: f64, y: f64, words: impl Display) -> Self {
        Self::new("text", &words.to_string()).pixels("x", x).pixels("y", y)
    }

    /// A rectangle whose top left corner is at `x` and `y`.
    pub fn rect(x: f64, y: f64, width: f64, height: f64) -> Self {
        let corner = Self::new("rect", "").pixels("x", x).pixels("y", y);
        corner.pixels("width", width).pixels("height", height)
    }

    /// A dot that marks a point.
    pub fn dot(Point { x, y }: Point) -> Self {
        Self::new("circle", "").pixels("cx", x).pixels("cy", y).set("r", 4)
    }

    /// A line of this colour through the points.
    pub fn line(points: &[Point], colour: &str) -> Self {
        Self::through("polyline", points).set("fill", "none").set("stroke", colour)
    }

    /// An area of this colour with these corners.
    pub fn area(corners: &[Point], colour: &str) -> Self {
        Self::through("polygon", corners).set("fill", colour)
    }

    /// Gives it an attribute that it does not have yet.
    #[must_use]
    pub fn set(mut self, attribute: &str, value: impl Display) -> Self {
        self.attributes += &format!(" {attribute}=\"{}\"", escape(&value.to_string()));
        self
    }

    /// Paints `part` over what is there.
    pub fn add(&mut self, part: Self) {
        self.content += &part.to_string();
    }

    fn new(name: &'static str, text: &str) -> Self {
        Self { name, attributes: String::new(), content: escape(text) }
    }

    fn through(name: &'static str, points: &[Point]) -> Self {
        let points: Vec<_> = points.iter().map(|Point { x, y }| format!("{x:.1},{y:.1}")).collect();
        Self::new(name, "").set("points", points.join(" "))
    }

    fn pixels(self, attribute: &str, pixels: f64) -> Self {
        self.set(attribute, format_args!("{pixels:.1}"))
    }
}

impl Display for Element {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, attributes, content } = self;
        if content.is_empty() {
            writeln!(f, "<{name}{attributes}/>")
        } else {
            writeln!(f, "<{name}{attributes}>{content}</{name}>")
        }
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_stay_words() {
        let text = Element::text(1.0, 2.26, "<a> & b").set("fill", "\"");
        assert_eq!(
            text.to_string(),
            "<text x=\"1.0\" y=\"2.3\" fill=\"&quot;\">&lt;a&gt; &amp; b</text>\n"
        );
    }
}

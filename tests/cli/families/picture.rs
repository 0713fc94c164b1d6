//! Draws docs/load.svg from what the test of the load has measured.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;

pub struct Panel {
    pub family: &'static str,
    /// The column weights of B: the load that nodes would have without rotation.
    pub weights: Vec<usize>,
    /// The bytes that each node served.
    pub load: Vec<usize>,
}

pub fn draw(path: &Path, panels: &[Panel]) -> Result<(), Box<dyn Error>> {
    let page = SVGBackend::new(path, (900, 520)).into_drawing_area();
    page.fill(&WHITE)?;
    let title = "Each node's load over the mean. Blue: measured. Grey: B's column weights.";
    let areas = page.titled(title, ("sans-serif", 20))?.split_evenly((2, 3));
    for (Panel { family, weights, load }, area) in panels.iter().zip(areas) {
        let n = load.len() as f64;
        let mut chart = ChartBuilder::on(&area)
            .caption(format!("{family}, {n} nodes"), ("sans-serif", 17))
            .margin(10)
            .y_label_area_size(32)
            .build_cartesian_2d(0.0..n, 0.0..4.2)?;
        chart.configure_mesh().disable_x_mesh().max_light_lines(0).y_labels(5).draw()?;
        for (values, left, colour) in
            [(weights, 0.1, RGBColor(187, 187, 187)), (load, 0.5, RGBColor(0, 114, 178))]
        {
            let mean = values.iter().sum::<usize>() as f64 / n;
            chart.draw_series(values.iter().enumerate().map(|(node, &value)| {
                let x = node as f64 + left;
                Rectangle::new([(x, 0.0), (x + 0.4, value as f64 / mean)], colour.filled())
            }))?;
        }
    }
    Ok(page.present()?)
}

//! Draws the tables' ratios as bars on a logarithmic axis, so that a loss looks as big as a win.

use std::path::Path;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::table::Table;

const WIN: RGBColor = RGBColor(46, 125, 50);
const LOSS: RGBColor = RGBColor(198, 40, 40);
const LABEL_WIDTH: u32 = 240;
const PANEL_WIDTH: u32 = 340;

pub fn draw(tables: &[Table], file: &Path) {
    let rows = tables[0].ratios.len();
    let size = (LABEL_WIDTH + PANEL_WIDTH * tables.len() as u32, 100 + 42 * rows as u32);
    let root = SVGBackend::new(file, size).into_drawing_area();
    root.fill(&WHITE).unwrap();
    let root = root
        .titled(
            "Speed of secfs over the faster of gocryptfs and securefs (pale: compact)",
            ("sans-serif", 19),
        )
        .unwrap();
    let (_, panels) = root.split_horizontally(LABEL_WIDTH);
    let font = |anchor| TextStyle::from(("sans-serif", 16)).pos(Pos::new(anchor, VPos::Center));
    for (index, (table, panel)) in
        tables.iter().zip(panels.split_evenly((1, tables.len()))).enumerate()
    {
        let mut chart = ChartBuilder::on(&panel)
            .caption(format!("on {}", table.name), ("sans-serif", 17))
            .margin(8)
            .x_label_area_size(22)
            .build_cartesian_2d(-3.0..5.0, rows as f64 - 0.5..-0.5)
            .unwrap();
        let times = |power: &f64| format!("{}×", power.exp2());
        chart
            .configure_mesh()
            .disable_y_mesh()
            .disable_y_axis()
            .max_light_lines(0)
            .x_labels(5)
            .x_label_formatter(&times)
            .draw()
            .unwrap();
        for (row, (workload, ratios)) in table.ratios.iter().enumerate() {
            let y = row as f64;
            for (ratio, (middle, opacity)) in ratios.iter().zip([(y - 0.2, 1.0), (y + 0.2, 0.45)]) {
                let x = ratio.log2().clamp(-3.0, 4.0);
                let colour = if *ratio < 1.0 { LOSS } else { WIN }.mix(opacity);
                let corners = [(0.0, middle - 0.18), (x, middle + 0.18)];
                let area = chart.plotting_area();
                area.draw(&Rectangle::new(corners, colour.filled())).unwrap();
                let label = (x.max(0.0) + 0.12, middle);
                area.draw(&Text::new(format!("{ratio:.2}"), label, font(HPos::Left))).unwrap();
            }
            if index == 0 {
                let height = chart.backend_coord(&(0.0, y)).1 - root.get_base_pixel().1;
                root.draw(&Text::new(
                    workload.name,
                    (LABEL_WIDTH as i32, height),
                    font(HPos::Right),
                ))
                .unwrap();
            }
        }
    }
    root.present().unwrap();
}

//! Builds an index with ids of your own, opens it again, and searches by count and by radius.
//!
//!     cargo run --release --example quickstart

use insitu::{BuildOptions, Index, SearchOptions, Source, Vectors};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // Every fifth shade of red, green and blue, named by its hexadecimal code.
    let shades = || (0..=255u8).step_by(5);
    let colors: Vec<[u8; 3]> =
        shades().flat_map(|r| shades().flat_map(move |g| shades().map(move |b| [r, g, b]))).collect();
    let ids: Vec<u64> = colors.iter().map(|&[r, g, b]| u32::from_be_bytes([0, r, g, b]).into()).collect();

    let folder = tempfile::tempdir()?;
    let source = Source::from(Vectors::new(colors.as_flattened(), 3)?).ids(&ids);
    Index::build(folder.path(), source, &BuildOptions::default())?;

    let index = Index::open(folder.path())?;
    let teal = Vectors::new(&[1.0f32, 128.0, 127.0], 3)?;
    let nearest = index.search(&teal, 3, &SearchOptions::default().recall(0.99))?;
    for (id, distance) in nearest.ids(0).iter().zip(nearest.distances(0)) {
        println!("#{id:06x} at squared distance {distance}");
    }
    let near = index.search(&teal, 1000, &SearchOptions::default().radius(100.0))?;
    println!("{} of {} colors lie within 10 of teal", near.ids(0).len(), index.len());
    Ok(())
}

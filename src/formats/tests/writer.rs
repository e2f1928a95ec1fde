//! Exporting vectors, with the sidecar files for their ids and attributes.

use super::*;
use crate::attributes::Attributes;
use crate::formats::{AttributeReader, IdReader, VectorWriter};
use crate::quantize::Space;
use crate::vectors::{Dtype, Vectors};

const VALUES: [f32; 4] = [0.5, 1.0, 2.0, 3.0];

fn export(path: &Path, ids: [u64; 2], attributes: &Attributes) -> Option<PathBuf> {
    let space = Space { dim: 2, dtype: Dtype::F32, metric: Metric::L2 };
    let mut writer = VectorWriter::create(path, space, &Default::default(), !attributes.is_empty()).unwrap();
    writer
        .write(&ids.into(), &Vectors::new(&VALUES, 2).unwrap(), &[], ids.iter().map(|_| Ok(attributes.clone())))
        .unwrap();
    writer.finish().unwrap()
}

#[test]
fn sidecars_hold_what_the_format_cannot_and_never_go_stale() {
    for name in ["a.npy", "a.fbin", "a.fvecs", "a.csv", "a.parquet"] {
        let file = scratch(name, "old");
        assert_eq!(export(&file.path, [0, 1], &Attributes::default()), None);
        assert_eq!(file.path.parent().unwrap().read_dir().unwrap().count(), 1);
        for (ids, attributes) in [([7, 9], Attributes::default().with("year", 2020)), ([0, 1], Attributes::default())] {
            let id_path = export(&file.path, ids, &attributes).unwrap_or(file.path.clone());
            assert_eq!(floats(&read(&file.path).unwrap()), VALUES, "{name}");
            assert_eq!(IdReader::open(&id_path).unwrap().next_chunk(3).unwrap(), ids, "{name}");
            let mut reader =
                AttributeReader::open_keyed(&file.path.with_extension("attributes.jsonl"), Some(crate::IdType::Int))
                    .unwrap();
            assert_eq!(reader.next_row().unwrap(), Some((Some(ids[0].into()), attributes)), "{name}");
        }
    }
}

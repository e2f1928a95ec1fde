//! `insitu add-field`, and the options with which `insitu build` and `insitu create` declare their records.

use clap::Args;

use super::common::GlobalArgs;
use super::target::Location;
use super::terminal;
use crate::attributes::IndexedAttributes;
use crate::error::{Result, quoted, refuse};
use crate::named::one_of;
use crate::record::{FieldSpec, IdType, RecordSchema};

// A doc comment here would become the command's help.
#[derive(Args)]
#[command(next_help_heading = "Records")]
pub(super) struct SchemaArgs {
    /// Whether ids are integers or strings [default: as the ids that are given, else int]
    #[arg(long, value_name = "TYPE", value_parser = one_of::<IdType>(IdType::NAMES))]
    id_type: Option<IdType>,
    /// Declare a dense, sparse or text field, such as body='{"type": "text"}'; may be repeated
    #[arg(long = "field", value_name = "NAME=JSON", value_parser = parse_field)]
    fields: Vec<(String, FieldSpec)>,
    /// Which attributes to index: all, '{"only": [PATH, ...]}' or '{"except": [PATH, ...]}' [default: all]
    #[arg(long, value_name = "JSON", value_parser = parse_indexed)]
    indexed: Option<IndexedAttributes>,
}

fn parse_indexed(text: &str) -> Result<IndexedAttributes> {
    if text == "all" { Ok(IndexedAttributes::All) } else { IndexedAttributes::from_wire(text) }
}

fn parse_field(text: &str) -> Result<(String, FieldSpec)> {
    // A name may hold `=`, and a declaration does not.
    let Some((name, spec)) = text.rsplit_once('=') else {
        refuse!("use NAME=JSON, such as image='{{\"type\": \"dense\", \"dim\": 512}}'")
    };
    Ok((name.to_owned(), FieldSpec::from_wire(name, spec)?))
}

impl SchemaArgs {
    pub(super) fn schema(&self) -> Result<RecordSchema> {
        let mut schema = RecordSchema {
            id_type: self.id_type.unwrap_or_default(),
            indexed: self.indexed.clone().unwrap_or_default(),
            ..RecordSchema::default()
        };
        for (name, spec) in &self.fields {
            if schema.fields.insert(name.clone(), *spec).is_some() {
                refuse!("the field {} is declared twice", quoted(name));
            }
        }
        schema.check().map(|()| schema)
    }
}

/// Add a dense, sparse or text field to an index
#[derive(Args)]
#[command(after_help = r#"A text field indexes the attribute of its name, in the records that are already there too.

Examples:
  insitu add-field docs body '{"type": "text", "language": "english"}'
  insitu add-field docs image '{"type": "dense", "dim": 512, "metric": "ip"}'
  insitu add-field docs splade '{"type": "sparse"}'"#)]
pub(super) struct AddField {
    #[command(flatten)]
    location: Location,
    /// The field's name
    name: String,
    /// Its declaration
    #[arg(value_name = "JSON")]
    spec: String,
}

impl AddField {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let spec = FieldSpec::from_wire(&self.name, &self.spec)?;
        self.location.open_to_write(global)?.add_field(&self.name, spec)?;
        terminal::note(format_args!("added the {} field {} to {}", spec.kind(), quoted(&self.name), self.location));
        Ok(())
    }
}

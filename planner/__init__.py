"""Pure decisions about NATs: values in, a decision with its reasons out."""

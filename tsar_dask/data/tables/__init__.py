"""From exported tables, however they are spelled, to cells on a time grid."""

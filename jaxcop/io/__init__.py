"""Price files, saved models, and exchange with other libraries."""

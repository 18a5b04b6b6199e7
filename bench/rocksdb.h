// These helpers join the calls of RocksDB's C API that make up one step of an iterator,
// so that a step crosses from Go to C only once.

#include <rocksdb/c.h>
#include <stdlib.h>
#include <string.h>

// An entry is where an iterator stands. Its key's data is NULL if there is none.
typedef struct {
  rocksdb_slice_t key, value;
} entry;

// A cursor is an iterator with its options and bounds, which RocksDB does not copy.
typedef struct {
  rocksdb_iterator_t *it;
  rocksdb_readoptions_t *options;
  char bounds[];
} cursor;

// cursor_open takes NULL for no snapshot, and a length of zero for no bound.
static inline cursor *cursor_open(rocksdb_t *db, const rocksdb_snapshot_t *snapshot,
                                  const char *start, size_t start_len, const char *end, size_t end_len) {
  cursor *c = malloc(sizeof(cursor) + start_len + end_len);
  if (c == NULL) abort();
  c->options = rocksdb_readoptions_create();
  rocksdb_readoptions_set_snapshot(c->options, snapshot);
  if (start_len > 0) {
    memcpy(c->bounds, start, start_len);
    rocksdb_readoptions_set_iterate_lower_bound(c->options, c->bounds, start_len);
  }
  if (end_len > 0) {
    memcpy(c->bounds + start_len, end, end_len);
    rocksdb_readoptions_set_iterate_upper_bound(c->options, c->bounds + start_len, end_len);
  }
  c->it = rocksdb_create_iterator(db, c->options);
  return c;
}

// cursor_close returns the error that stopped the iterator, or NULL.
static inline char *cursor_close(cursor *c) {
  char *err = NULL;
  rocksdb_iter_get_error(c->it, &err);
  rocksdb_iter_destroy(c->it);
  rocksdb_readoptions_destroy(c->options);
  free(c);
  return err;
}

static inline entry cursor_entry(cursor *c) {
  if (!rocksdb_iter_valid(c->it)) return (entry){0};
  return (entry){rocksdb_iter_key_slice(c->it), rocksdb_iter_value_slice(c->it)};
}

static inline entry cursor_first(cursor *c) {
  rocksdb_iter_seek_to_first(c->it);
  return cursor_entry(c);
}

static inline entry cursor_last(cursor *c) {
  rocksdb_iter_seek_to_last(c->it);
  return cursor_entry(c);
}

static inline entry cursor_seek(cursor *c, const char *key, size_t key_len) {
  rocksdb_iter_seek(c->it, key, key_len);
  return cursor_entry(c);
}

static inline entry cursor_next(cursor *c) {
  rocksdb_iter_next(c->it);
  return cursor_entry(c);
}

static inline entry cursor_prev(cursor *c) {
  rocksdb_iter_prev(c->it);
  return cursor_entry(c);
}

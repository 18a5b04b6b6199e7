package lsm

// SetLargeCost makes commits large, and so ingested as tables, from a cost in bytes.
// It must come before any write.
func (db *DB) SetLargeCost(cost int64) { db.largeCost = cost }

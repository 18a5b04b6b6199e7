package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestBothEnginesAnswerCorrectly(t *testing.T) {
	table, err := compare(t.Context(), config{cows: 500, rounds: 1, dir: t.TempDir()})
	require.NoError(t, err)
	assert.Regexp(t, `\| index range of 50, ops/s \| [1-9][^|]+\| [1-9][^|]+\| [^|]+x \|`, table)
}

package commands

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/compat"
)

func TestReleasedCommandsStay(t *testing.T) {
	var names []string
	for _, cmd := range table {
		names = append(names, cmd.name)
		for _, s := range cmd.subcommands {
			names = append(names, cmd.name+" "+s.name)
		}
	}
	compat.CheckNames(t, "redis.txt", names)
}

func TestEveryCommandIsInTheManual(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/server.md")
	require.NoError(t, err)
	for _, cmd := range table {
		assert.Regexp(t, `\b`+strings.ToUpper(cmd.name)+`\b`, string(manual))
	}
}

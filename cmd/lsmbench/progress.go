package main

import (
	"fmt"
	"io"
	"os"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/varve/varve/internal/loadgen/workload"
)

// A progressBar shows nothing unless it has a terminal. It ignores errors, because a run
// should continue even if its display fails.
type progressBar struct{ bar *progressbar.ProgressBar }

// progressSteps is one more than the highest step shown, because a full bar ignores
// further updates.
const progressSteps = 1001

func newProgressBar(w io.Writer) progressBar {
	if f, ok := w.(*os.File); !ok || !term.IsTerminal(int(f.Fd())) {
		return progressBar{}
	}
	return progressBar{progressbar.NewOptions(progressSteps,
		progressbar.OptionSetWriter(w), progressbar.OptionSetWidth(30), progressbar.OptionSetPredictTime(false),
		progressbar.OptionSetElapsedTime(false))}
}

func (p progressBar) show(at workload.Progress) {
	if p.bar == nil {
		return
	}
	_ = p.bar.Set(int(at.Fraction * (progressSteps - 1)))
	p.bar.Describe(fmt.Sprintf("%2d/%d %-16s %-8s", at.Number, at.Total, at.Workload, at.Phase))
}

func (p progressBar) clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}

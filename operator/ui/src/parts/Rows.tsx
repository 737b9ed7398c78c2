import { useVirtualizer } from "@tanstack/react-virtual";
import { type ReactNode, useEffect, useRef } from "react";

interface Props {
  label: string;
  className: string;
  count: number;
  height: number;
  /** A row to bring into view whenever this changes. */
  shown?: number;
  onScroll?: (isAtEnd: boolean) => void;
  children: (index: number) => ReactNode;
}

/** A long list of rows of one height. Only those in view are in the page. */
export function Rows({ label, className, count, height, shown = -1, onScroll, children }: Props) {
  const box = useRef<HTMLElement>(null);
  const list = useVirtualizer({
    count,
    getScrollElement: () => box.current,
    estimateSize: () => height,
    overscan: 12,
  });
  useEffect(() => {
    if (shown >= 0) list.scrollToIndex(shown);
  }, [list, shown]);
  return (
    <section
      ref={box}
      className={`rows ${className}`}
      aria-label={label}
      // biome-ignore lint/a11y/noNoninteractiveTabindex: a keyboard must be able to scroll it
      tabIndex={0}
      onScroll={({ currentTarget: at }) =>
        onScroll?.(at.scrollHeight - at.scrollTop - at.clientHeight < 2 * height)
      }
    >
      <div style={{ height: list.getTotalSize() }}>
        {list.getVirtualItems().map(({ index, start }) => (
          <div key={index} style={{ top: start, height }}>
            {children(index)}
          </div>
        ))}
      </div>
    </section>
  );
}

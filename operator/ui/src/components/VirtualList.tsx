import { useVirtualizer } from "@tanstack/react-virtual";
import { type ReactNode, useEffect, useRef } from "react";

interface Props {
  label: string;
  className: string;
  count: number;
  height: number;
  /** A row to bring into view whenever this changes. */
  scrollToRow?: number;
  onScroll?: (isAtEnd: boolean) => void;
  children: (index: number) => ReactNode;
}

/** A long list of rows of one height. Only those in view are in the page. */
export function VirtualList({
  label,
  className,
  count,
  height,
  scrollToRow = -1,
  onScroll,
  children,
}: Props) {
  const scrollRef = useRef<HTMLElement>(null);
  const list = useVirtualizer({
    count,
    getScrollElement: () => scrollRef.current,
    estimateSize: () => height,
    overscan: 12,
  });
  useEffect(() => {
    if (scrollToRow >= 0) list.scrollToIndex(scrollToRow);
  }, [list, scrollToRow]);
  return (
    <section
      ref={scrollRef}
      className={`virtual-list ${className}`}
      aria-label={label}
      // biome-ignore lint/a11y/noNoninteractiveTabindex: a keyboard must be able to scroll it
      tabIndex={0}
      onScroll={({ currentTarget }) => {
        const { scrollHeight, scrollTop, clientHeight } = currentTarget;
        const distanceToEnd = scrollHeight - scrollTop - clientHeight;
        onScroll?.(distanceToEnd < 2 * height);
      }}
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

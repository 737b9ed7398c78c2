import { X } from "lucide-react";
import { type ReactNode, useEffect, useId, useRef } from "react";

interface Props {
  title: string;
  /** Without it, the dialog cannot be dismissed. */
  onClose?: () => void;
  wide?: boolean;
  children: ReactNode;
}

/** A modal dialog. When it closes, the focus returns to where it was. */
export function Dialog({ title, onClose, wide, children }: Props) {
  const dialog = useRef<HTMLDialogElement>(null);
  const heading = useId();
  useEffect(() => {
    const opener = document.activeElement;
    dialog.current?.showModal();
    return () => {
      if (opener instanceof HTMLElement) opener.focus();
    };
  }, []);
  return (
    <dialog
      ref={dialog}
      className={wide ? "wide" : undefined}
      aria-labelledby={heading}
      onClose={onClose ?? (() => dialog.current?.showModal())}
    >
      <h2 id={heading}>{title}</h2>
      {children}
      {onClose && (
        <button type="button" className="icon close" aria-label="Close" onClick={onClose}>
          <X />
        </button>
      )}
    </dialog>
  );
}
